"""Which loops are linked, from their signals alone."""

import numpy as np

from vrft_agent.tuning.interaction.cascades import find_cascades
from vrft_agent.tuning.interaction.links import components, joined
from vrft_agent.tuning.interaction.nearness import nearest
from vrft_agent.tuning.site import Signal
from vrft_agent.tuning.terms.member import Neighbour

ROWS = 4000
FLAT = np.zeros(ROWS)


def walks(count):
    return np.cumsum(np.random.default_rng(0).standard_normal((count, ROWS)), axis=1)


def test_a_setpoint_that_is_the_product_of_two_outputs_has_two_outer_loops():
    rate, ratio, other, valve = walks(4)
    setpoint = np.roll((100 + 0.05 * rate) * (2 + 0.0005 * ratio), 1)
    setpoint[[0, 700, 701]] = np.nan
    loops = {"rate": (FLAT, rate), "ratio": (FLAT, ratio), "other": (FLAT, other), "flow": (setpoint, valve)}
    assert find_cascades(loops) == [("rate", "flow"), ("ratio", "flow")]


def test_a_setpoint_that_follows_a_measurement_is_no_cascade():
    """The other loop's output answers that measurement at once, but then integrates away from it."""
    y, valve = walks(2)
    assert find_cascades({"lead": (FLAT, -2 * y - 0.002 * np.cumsum(y)), "ratio": (0.5 * y, valve)}) == []


def test_stepped_setpoints_follow_nothing():
    steps = np.repeat([0.0, 1, 0, 2], ROWS // 4)
    assert find_cascades({"a": (steps, walks(1)[0]), "b": (FLAT, steps + 1e-3 * walks(1)[0])}) == []


def test_only_loops_that_upset_each_other_share_a_set():
    seen = {"a": {"b": "downstream", "c": "downstream"}, "b": {"a": "downstream"}, "c": {"d": "inner"}, "d": {}}
    links = joined(seen, {})
    assert (links["a"], links["d"]) == ({"b": "peer", "c": "downstream"}, {"c": "outer"})
    assert list(components(links)) == [["a", "b"], ["c", "d"]]


def test_the_configuration_prevails_over_a_cascade_that_seems_to_run_the_other_way():
    assert joined({"a": {}, "b": {"a": "inner"}}, {"a": {"b": "inner"}}) == {"a": {"b": "inner"}, "b": {"a": "outer"}}


def test_on_a_large_site_the_loops_that_move_alike_are_looked_at():
    signals = walks(62)
    loops = {f"L{k}": Neighbour(FLAT, *signals[2 * k : 2 * k + 2]) for k in range(30)}
    loops["L29"] = loops["L29"]._replace(r=3 * loops["L4"].u)
    near, loads = nearest(loops, {"far": signals[60], "feed": np.roll(loops["L4"].y, -2) + signals[61]}, 2, 1)
    assert (near["L4"][0], near["L29"][0], loads["L4"]) == ("L29", "L4", ["feed"])


def test_a_signal_is_held_onto_other_rows_and_never_moved_earlier():
    found = Signal(np.array([10.0, 12, 14]), np.array([1.0, 2, 3])).at(np.array([9.0, 11.9, 12, 16, 18]))
    assert np.array_equal(found, [np.nan, 1, 2, 3, np.nan], equal_nan=True)
