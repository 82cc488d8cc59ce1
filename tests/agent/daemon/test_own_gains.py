"""Other gains that a person keys in after an approval."""

from tests.support.node_plc import PlcLoop
from tests.support.site import OLD, Site, proposing


def test_they_are_watched_one_by_one_and_an_alarm_calls_them_back(stepped):
    site = stepped.add(PlcLoop(hold=0))
    number = site.seed_designed()
    approved = {key: site.proposal(number)["controller"][key] for key in OLD}
    with site.daemon():
        site.ok("approve", number, "--yes")
        site.wait(10)
        site.plc.set("TIC101", "Kp", 0.5)
        assert "not the approved gains" in site.wait_for_state(number, "applied")["note"]
        site.wait_for(lambda: (site.proposal(number)["watch"] or {}).get("progress"), "the watch")
        site.plc.set("TIC101", "Ti", 0.03)
        site.wait_for(lambda: site.status()["alarm"], "the swing to be seen")
        assert site.status()["alarm"].startswith("Key the old gains back in")
        for key, value in OLD.items():
            site.plc.set("TIC101", key.title(), value)
        site.wait_for_state(number, "rolled_back", past=("applied",))
    assert (
        site.seed(designer=proposing(**approved)) == number + 1
    )  # the approved gains never ran, so nothing speaks against them


def test_a_third_set_after_a_call_for_the_old_gains_ends_the_trial(tmp_path):
    site = Site(tmp_path).add()
    site.ok("approve", site.seed(), "--yes")
    site.see(kp=0.5)
    site.ok("rollback", "TIC101", "--yes")
    site.see(kp=0.2, ti=0.5)
    assert site.states() == ["superseded"]


def test_without_gain_tags_they_can_be_reported_and_taken_back(tmp_path):
    site = Site(tmp_path).add(without=("kp", "ti"), controller=OLD)
    site.ok("approve", number := site.seed(), "--yes")
    assert "the old gains" in site.run("applied", number, "--gains", "kp=0.35,ti=0.12", "--yes").err
    assert "runs kp 0.9, ti 0.12 s" in site.ok("applied", number, "--gains", "kp=0.9,ti=0.12", "--yes")
    assert site.states() == ["applied"]
    assert "to   kp 0.9, ti 0.12 s" in site.ok("rollback", "TIC101", "--yes")
    assert site.states() == ["rolled_back"]
