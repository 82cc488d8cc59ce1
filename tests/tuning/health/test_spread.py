"""Loops that swing together, and where the swing starts."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from vrft_agent.tuning.health.figures import Health, Oscillation
from vrft_agent.tuning.health.spread import Swing, group_swings
from vrft_agent.tuning.terms.verdict import Retune

ROWS, PERIOD = 4000, 100.0


def phase(seed, period=PERIOD):
    """Of a limit cycle, whose period wanders."""
    return np.cumsum(2 * np.pi / period + np.random.default_rng(seed).normal(0, 0.01, ROWS))


def swing(name, error, place=None, period=PERIOD, start=0.0, every=1, **findings):
    noisy = error / error.std() + np.random.default_rng(list(name.encode())).normal(0, 0.3, len(error))
    health = Health(duration=ROWS, good_data=1.0, oscillation=Oscillation(period, 1.0, 1.0), **findings)
    return Swing(name, place or name, health, 1.8e9 + start, every, noisy[::every])


def lagged(signal, lag=60):
    return lfilter([1 / lag], [1, 1 / lag - 1], signal)


def test_the_source_is_the_least_like_a_sine_and_a_chance_period_stays_out():
    square = np.sign(np.sin(phase(1)))
    near, far = lagged(square), lagged(lagged(square))
    swings = [
        swing("far", far[700:], start=700, every=2, period=103.0),
        swing("near", near),
        swing("chance", np.sin(phase(2, 104.0)), period=104.0),
        swing("source", square),
        swing("slow", np.sin(phase(3, 300.0)), period=300.0),
    ]
    (group,) = group_swings(swings)
    assert (group.source, group.in_step) == ("source", {"source": True, "near": True, "far": True})


def test_a_valve_or_an_aggressive_tuning_goes_before_the_shape():
    sine, aggressive = np.sin(phase(1)), Retune(0.2, lively=True)
    swings = [swing("square", np.sign(sine)), swing("aggressive", sine, "unit", retune=aggressive)]
    swings.append(swing("valve", sine, "unit", stiction=True))
    assert [group_swings(swings[:count])[0].source for count in (2, 3)] == ["aggressive", "valve"]


def test_two_sticking_valves_in_different_places_each_keep_their_own_neighbour():
    sine = np.sin(phase(1))
    valves = [swing(f"valve {place}", sine, place, stiction=True) for place in "ab"]
    groups = group_swings([*valves, swing("next to b", sine, "b"), swing("next to a", sine, "a")])
    assert sorted(list(group.in_step) for group in groups) == [[f"valve {p}", f"next to {p}"] for p in "ab"]


def test_sines_with_no_cause_of_their_own_name_no_source():
    (group,) = group_swings([swing("a", np.sin(phase(1))), swing("b", np.cos(phase(1)))])
    assert group.source is None


def test_neighbours_are_grouped_but_not_called_in_step():
    first = swing("a", np.sin(phase(1)), "unit", stiction=True)
    other = swing("b", np.sin(phase(2, 104.0)), "unit", period=104.0)
    later, empty = replace(first, loop="c", start=1.9e9), replace(first, loop="d", error=np.empty(0))
    (group,) = group_swings([first, other, later, empty])
    assert group.in_step == {"a": True, "b": False, "c": None, "d": None}
