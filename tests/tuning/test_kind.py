"""The kind of loop: where it comes from, and what it lets the design assume."""

import pytest

from benchmarks import plants
from tests.support import loops
from vrft_agent import InputError, Pid, check
from vrft_agent.tuning.terms.kind import kind_of_tag


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("flow", ["FIC101", "FFIC-7", "fqic12", "FC101", "21FRC004"]),
        ("level", ["LIC", "Area 2.LICA_310", "LC-12"]),
        ("pressure", ["PDIC101", "21-PDC-04", "PIRC1"]),
        ("temperature", ["TIC101", "oven/TC 210"]),
        ("composition", ["AIC101", "ARC-3"]),
        (None, ["loop", "axis", "PLC101", "AC12", "PC1", "ELASTIC", "PICKER", "TI101", "SIC101", "TIC1_FIC2"]),
    ],
)
def test_an_instrument_tag_gives_the_kind(kind, names):
    assert [kind_of_tag(name) for name in names] == [kind] * len(names)


def test_an_unknown_kind_is_bad_input():
    with pytest.raises(InputError, match="give one of flow, level"):
        loops.settings(kind="speed")


def test_more_is_certified_where_no_resonance_can_hide():
    pids = [Pid(kp, 25.0, 4.0) for kp in (0.6, 0.8, 1.0, 1.2, 1.5, 1.8)]
    assert all(plants.is_stable(loops.PLANT, pid) for pid in pids)
    data = plants.run_loop(loops.PLANT, loops.SLUGGISH, loops.steps(), loops.noise(size=0.06))
    known, unknown = (check(data, loops.settings(kind=kind), pids) for kind in ("temperature", None))
    assert sum(each.certified for each in known) > sum(each.certified for each in unknown)


def test_a_resonance_that_shows_counts_for_every_kind():
    plant = plants.sample([2.0], [20, 1], [9, 0.18, 1], delay=1)
    running, too_much = Pid(0.05, 30.0), Pid(0.5, 20.0)
    assert plants.is_stable(plants.without_ringing(plant), too_much) and not plants.is_stable(plant, too_much)
    data, settings = loops.log(plant, running), loops.settings(running, kind="flow")
    assert not check(data, settings, [too_much])[0].certified
    result = loops.verdict(data, running, kind="flow")
    assert result.verdict != "propose" or plants.peak_sensitivity(plant, result.controller) < 2
