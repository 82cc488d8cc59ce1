"""Loops that act on each other, judged on the true network."""

from dataclasses import replace
from functools import cache
from itertools import starmap

import numpy as np
import pytest

from benchmarks import networks
from benchmarks.networks import Network, lag
from benchmarks.sets import is_harmful
from tests.support.loops import codes
from vrft_agent import Pid, design
from vrft_agent.tuning.interaction.appraisal import SMALL_STEP
from vrft_agent.tuning.interaction.findings import relative_gain
from vrft_agent.tuning.members import study_member
from vrft_agent.tuning.sets import among, design_sets
from vrft_agent.tuning.site import design_site
from vrft_agent.tuning.steering import steering_among

LEANING = networks.leaning(np.random.default_rng(0))


def pair(first, second, there, back):
    paths = {("TIC1", "TIC1"): lag(1, 25, 4), ("TIC2", "TIC2"): lag(1, 30, 5)}
    paths |= {("TIC2", "TIC1"): lag(there, 28, 8), ("TIC1", "TIC2"): lag(back, 22, 7)}
    return Network({"TIC1": first, "TIC2": second}, paths)


OPPOSED = pair(Pid(0.8, 25), Pid(0.8, 30), 0.7, 0.7)


def members(network, declared=False, rows=3000, **more):
    return dict(network.site(network.log(np.random.default_rng(1), rows, **more), declared).members())


def design_members(loops):
    return design_sets({name: study_member(name, member) for name, member in loops.items()})


@cache
def studied(network):
    return {name: study_member(name, member) for name, member in members(network).items()}


def gains(verdicts):
    return {name: verdict.controller for name, verdict in verdicts.items() if verdict.controller}


def test_an_outer_loop_that_leans_on_its_inner_one_is_found_and_retuned_with_it():
    assert LEANING.peak({"FIC2": studied(LEANING)["FIC2"].verdict.controller}) > 4
    verdicts = design_sets(studied(LEANING))
    assert [(v.together, v.write_order) for v in verdicts.values()] == [
        (("FIC2",), ("TIC1", "FIC2")),
        (("TIC1",), ("TIC1", "FIC2")),
    ]
    assert not is_harmful(LEANING, verdicts)
    assert LEANING.cost(gains(verdicts)) < 0.6 * LEANING.cost({})
    predicted = verdicts["TIC1"].prediction
    assert predicted.new.setpoint_iae.value < predicted.old.setpoint_iae.value and predicted.new.overshoot.value < 0.15
    (outer,) = verdicts["FIC2"].partners
    assert (outer.name, outer.relation, outer.found) == ("TIC1", "outer", True)
    assert outer.new_peak_sensitivity == pytest.approx(LEANING.peak_of("TIC1", gains(verdicts)), rel=0.06)


def test_a_fixed_outer_loop_holds_its_inner_one_back():
    verdicts = design_members({n: replace(m, fixed=n == "TIC1") for n, m in members(LEANING).items()})
    assert "TIC1" not in gains(verdicts)
    assert LEANING.peak(gains(verdicts)) < 1.75


def test_an_inner_loop_takes_only_a_small_step_under_an_outer_one_that_shows_nothing():
    inner = replace(members(LEANING, declared=True)["FIC2"], neighbours={}, running={"TIC1": LEANING.running["TIC1"]})
    verdict = design_members({"FIC2": inner})["FIC2"]
    assert "Step the setpoint of TIC1" in " ".join(reason.message for reason in verdict.reasons)
    assert LEANING.peak(gains({"FIC2": verdict})) < 2


def test_a_persons_gains_are_not_certified_if_the_outer_loop_cannot_bear_them():
    bold, brisk, mild = (replace(LEANING.running["FIC2"], kp=k * LEANING.running["FIC2"].kp) for k in (6, 1.7, 0.95))
    assert LEANING.is_stable({"FIC2": bold}, ["FIC2"]) and not LEANING.is_stable({"FIC2": bold})
    steering = steering_among("FIC2", members(LEANING)["FIC2"], studied(LEANING), ())
    refused, warned, sound = map(steering.appraise, (bold, brisk, mild))
    assert (refused.certificate.certified, codes(refused.verdict)[0]) == (False, "partner_at_risk")
    assert (warned.certificate.certified, [breach.limit for breach in warned.breaches]) == (True, ["partners"])
    assert sound.within_limits and sound.verdict.partners[0].name == "TIC1"


def test_a_pair_is_found_and_stays_robust_with_either_loop_in_manual():
    verdicts = design_sets(studied(OPPOSED))
    (peer,) = verdicts["TIC1"].partners
    assert (peer.relation, peer.found, peer.relative_gain) == ("peer", True, pytest.approx(1 / 0.51, rel=0.15))
    assert not is_harmful(OPPOSED, verdicts)
    assert OPPOSED.peak(gains(verdicts)) < 1.85 and OPPOSED.cost(gains(verdicts)) < 0.6 * OPPOSED.cost({})


@pytest.mark.parametrize("manual", [(), ("TIC2",)])
@pytest.mark.parametrize("factor", [2, 5, 8, 12])
def test_the_network_knows_what_new_gains_of_both_loops_do(factor, manual):
    changes = {name: replace(pid, kp=factor * pid.kp) for name, pid in OPPOSED.running.items()}
    closed = [name for name in changes if name not in manual]
    appraiser = among("TIC1", studied(OPPOSED)).appraiser
    if not OPPOSED.is_stable(changes, closed):
        assert ("TIC1", manual) in appraiser.uncertified(changes) or not OPPOSED.is_stable(changes, ["TIC2"])
    elif factor == 2:
        assert not list(appraiser.uncertified(changes))
        assert appraiser.peak("TIC1", changes) == pytest.approx(OPPOSED.peak_of("TIC1", changes), rel=0.06)


def test_beside_a_declared_peer_that_never_moves_a_gain_rises_only_a_little():
    verdicts = design_members(members(OPPOSED, declared=True, still=["TIC2"]))
    new, old = verdicts["TIC1"].controller, OPPOSED.running["TIC1"]
    assert 1 < max(new.kp / old.kp, new.ki / old.ki) <= 1.02 * SMALL_STEP
    assert verdicts["TIC2"].verdict == "refuse"


def test_a_small_step_is_measured_from_where_the_first_one_began():
    first, still = members(OPPOSED, declared=True, still=["TIC2"]).values()
    earlier = replace(OPPOSED.running["TIC1"], kp=OPPOSED.running["TIC1"].kp / SMALL_STEP)
    assert (
        codes(design_members({"TIC1": replace(first, anchor=earlier), "TIC2": still})["TIC1"])[0] == "partner_unknown"
    )


def test_a_spell_in_manual_does_not_hide_a_peer():
    log = OPPOSED.log(np.random.default_rng(1), 3000)
    log["TIC2"] = replace(log["TIC2"], auto=np.arange(3000) > 250)
    verdicts = design_site(OPPOSED.site(log, declared=False), starmap)
    assert [partner.relation for verdict in verdicts.values() for partner in verdict.partners] == ["peer"] * 2


def test_inner_loops_with_opposing_effects_are_not_changed_unlike():
    first, second, vessel = lag(1, 12, 4), lag(1, 5, 1), lag(1, 25, 4)
    paths = {("FIC2", "FIC2"): first, ("FIC3", "FIC3"): second}
    paths |= {("TIC1", "FIC2"): vessel * first, ("TIC1", "FIC3"): 0.7 * vessel * second}
    running = {"TIC1": Pid(1.2, 35), "FIC2": Pid(1.1, 12), "FIC3": Pid(0.3, 5)}
    network = Network(running, paths, {("FIC2", "TIC1"): 1.0, ("FIC3", "TIC1"): -1.0})
    all_three = studied(network)
    assert network.peak({name: all_three[name].verdict.controller for name in ("TIC1", "FIC3")}) > 2
    assert not is_harmful(network, design_sets(all_three))


def test_a_wrong_pairing_is_named_and_not_tuned():
    crossed = pair(Pid(1.2, 25), Pid(-0.15, 30), 1.5, 1.5)
    assert crossed.is_stable({}) and not crossed.is_stable({}, ["TIC2"])
    both = {name: study_member(name, each) for name, each in members(crossed, declared=True, rows=5000).items()}
    verdicts = design_sets(both)
    assert not gains(verdicts)
    assert [codes(verdict)[0] for verdict in verdicts.values()] == ["wrong_pairing"] * 2
    value, error = relative_gain(among("TIC1", both).appraiser.network, "TIC1", "TIC2")
    assert verdicts["TIC1"].partners[0].relative_gain == value == pytest.approx(1 / (1 - 1.5**2), abs=2 * error)


def test_a_loop_that_only_upsets_another_is_tuned_as_if_alone():
    one_way = pair(Pid(0.8, 25), Pid(0.8, 30), 0.7, 0)
    both = members(one_way)
    verdicts = design_members(both)
    assert [[(p.name, p.relation) for p in v.partners] for v in verdicts.values()] == [[("TIC2", "downstream")], []]
    assert verdicts["TIC1"].controller == design(both["TIC1"].data, both["TIC1"].settings).controller


def test_a_loop_is_not_detuned_at_the_cost_of_one_downstream():
    tight = pair(Pid(3.6, 14), Pid(0.8, 30), 0.7, 0)
    log = tight.log(np.random.default_rng(1), 4000, load={"TIC1": 6 * np.sin(np.arange(4000) / 60)})
    verdict = design_site(tight.site(log, declared=False), starmap)["TIC1"]
    assert codes(design(log["TIC1"], tight.site(log).loops["TIC1"].member.settings))[0] == "improves_robustness"
    assert (verdict.verdict, codes(verdict)[0]) == ("refuse", "partner_at_risk")
    assert "TIC2 would feel that" in verdict.reasons[0].message


@pytest.mark.parametrize("kind", ["three_deep", "through_a_ratio", "proportional_inner"])
def test_deeper_and_scaled_cascades_are_improved_without_harm(kind):
    network = networks.draw(kind, np.random.default_rng(0))
    verdicts = design_members(members(network, rows=4000))
    assert {(p.name, name) for name, v in verdicts.items() for p in v.partners if p.relation == "inner"} == set(
        network.leads
    )
    assert len(gains(verdicts)) > 1 and not is_harmful(network, verdicts)
    assert network.peak(gains(verdicts)) < 1.85
