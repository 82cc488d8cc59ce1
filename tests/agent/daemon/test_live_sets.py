"""A cascade on node-opcua, with the daemon and its workers as processes."""

from dataclasses import replace

from tests.support.bench import gains
from tests.support.cascade import LEANING, running
from tests.support.sets import offer_set
from tests.support.site import Site, answering, float32, proposing, wait_for


def cascade(plc, folder, suffix, **keys):
    inner, outer = (replace(loop, name=loop.name + suffix) for loop in LEANING)
    outer = replace(outer, inner=inner.name)
    plc.add(inner, outer)
    site = Site(folder, plc.url).add(inner, write_back=True, **keys)
    return site.add(outer, inner=inner.name, write_back=True, **keys), inner, outer


def test_an_outer_loop_that_leans_on_a_sluggish_inner_one_is_retuned_with_it(plc, tmp_path):
    site, inner, outer = cascade(plc, tmp_path, "1", batch_samples=1300, watch_time=5)

    def pending_set():
        return [each for each in site.json("proposals", "--state", "pending") if each["together"]]

    with site.daemon():
        proposals = wait_for(pending_set, "a joint proposal")
        site.ok("approve", proposals[0]["id"], "--yes")
        for proposal in proposals:
            site.wait_for_state(proposal["id"], "confirmed", past=("approved", "applied"))
    assert [proposal["loop"] for proposal in proposals] == [outer.name, inner.name]
    for proposal in proposals:
        assert gains(plc, proposal["loop"]) == float32({key: proposal["controller"][key] for key in ("kp", "ti")})
    new = gains(plc, inner.name)
    assert new["kp"] / new["ti"] > 2 * inner.kp / inner.ti


def test_a_kill_between_the_two_writes_ends_with_a_whole_set(plc, tmp_path):
    site, inner, outer = cascade(plc, tmp_path, "2")
    new = {outer.name: {"kp": 0.5, "ti": 0.4}, inner.name: {"kp": 0.8, "ti": 0.2}}
    for loop in (inner, outer):
        site.seed(loop.name, answering("refuse", "low_excitation"), gains=running(loop), rows=20)
    offer_set(site, {name: proposing(**each) for name, each in new.items()})
    site.ok("approve", 1, "--yes")
    plc.fault(outer.name, "Ti", hold="answer")
    with site.daemon():
        wait_for(lambda: gains(plc, outer.name) == float32(new[outer.name]))
        plc.set(inner.name, "Auto", False)  # holds the second write back
        plc.fault(outer.name, "Ti")
        site.wait_for_state(1, "applied")
    assert (site.states(), gains(plc, inner.name)) == (["applied", "approved"], running(inner))
    plc.set(inner.name, "Auto", True)
    with site.daemon():
        wait_for(lambda: site.states() in (["applied", "applied"], ["rolled_back", "failed"]))
    whole = new if site.states()[0] == "applied" else {loop.name: running(loop) for loop in (inner, outer)}
    assert {name: gains(plc, name) for name in new} == {name: float32(each) for name, each in whole.items()}
