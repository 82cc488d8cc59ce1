"""The commands that read the database."""

import subprocess
import sys

import pytest

from tests.support.node_plc import PlcLoop
from tests.support.site import OLD, Site, answering, float32
from vrft_agent.agent.daemon.tasks import run_design
from vrft_agent.agent.encoding.codec import settings_from_json
from vrft_agent.agent.views.designs import design_data
from vrft_agent.storage.models import Batch, Design
from vrft_agent.storage.summaries import summarise
from vrft_agent.tuning.terms.controller import Pid

LOADED = """
import sys
from vrft_agent.agent.cli.main import main
try:
    main()
finally:
    print(*{"numpy", "scipy", "asyncua", "matplotlib", "alembic"} & sys.modules.keys(), file=sys.stderr, end="")
"""


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path).add()


def test_an_exported_batch_gives_the_same_proposal_offline(site, tmp_path):
    stored = site.proposal(site.seed_designed())["controller"]
    log = tmp_path / "batch.csv"
    log.write_text(site.ok("export", 1))
    assert log.read_text().startswith("time,r,u,y\n0.0,")
    offline = site.edit("TIC101", controller=float32(OLD)).json("design", log)["controller"]
    assert [offline["kp"], offline["ti"]] == pytest.approx([stored["kp"], stored["ti"]], rel=1e-3)


def test_a_pooled_verdict_can_be_reproduced_from_what_is_stored(site):
    site.seed_designed()
    site.seed_designed()
    with site.writing() as session:
        design = session.get(Design, 2)
        assert len(design.inputs) == 2
        again = run_design(design_data(session, site.config, design), settings_from_json(design.settings))
        stored = design.verdict["controller"]
        assert [again.controller.kp, again.controller.ti] == pytest.approx([stored["kp"], stored["ti"]], rel=1e-6)


def test_gains_are_shown_as_the_faceplate_has_them_and_json_stays_in_standard_form(site):
    site.edit("TIC101", controller={"time_unit": "min"}).seed(gains={"kp": 0.35, "ti": 0.002})
    assert "ti 0.006 min" in site.ok("proposals")
    assert "ti 0.002 min" in site.ok("status")
    assert "0.006 min" in site.ok("show", 1)
    assert site.proposal(1)["controller"]["ti"] == 0.36


def test_status_puts_the_worst_loop_first_and_says_what_each_waits_for(site):
    site.add(PlcLoop("manual")).add(PlcLoop("new"))
    site.seed("TIC101")
    site.seed("manual", answering("refuse", "low_excitation", progress=0.4))
    with site.writing() as session:
        for number, share in ((1, 1.0), (2, 0.0)):
            session.get(Batch, number).health = {"duration": 12.0, "good_data": 1.0, "time_in_auto": share}
            summarise(session, session.get(Batch, number))
    loops = site.json("status")["loops"]
    assert [(loop["name"], loop["progress"]) for loop in loops] == [("manual", 0.4), ("TIC101", 0.0), ("new", 0.0)]
    assert "proposal 1" in loops[1]["waiting_for"]


def test_a_refusal_can_be_shown_by_batch_or_by_loop(site):
    site.seed(designer=answering("refuse", "low_excitation"))
    assert "Because of low_excitation" in site.ok("show", "--batch", 1)
    assert site.json("show", "--loop", "TIC101")["result"]["verdict"] == "refuse"


def test_a_slip_between_minutes_and_seconds_is_named(site):
    site.seed(designer=answering("refuse", "controller_mismatch", suggested=Pid(OLD["kp"], 60 * OLD["ti"])))
    assert "as if minutes had been taken for seconds" in " ".join(site.ok("show").split())


def test_comments_and_names_stay_text(tmp_path):
    name = "[red]T\x1b[2J"
    site = Site(tmp_path).add(PlcLoop("T"))
    site.edit(loops={name: site.tables["loops"]["T"]}).seed(name)
    reason = "[bold]no\x1b[31m\n2030-01-01 root approved"
    site.ok("reject", 1, "--reason", reason)
    for command in (["audit"], ["status"], ["proposals"], ["batches"], ["show", 1]):
        shown = site.ok(*command)
        assert "\x1b" not in shown
        assert "[red]T" in shown
    assert len(site.ok("audit").splitlines()) == 1 + len(site.json("audit"))
    assert site.json("audit")[-1]["message"] == reason


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        (["show", 7], "vrft-agent proposals"),
        (["approve", 10**30], "vrft-agent proposals"),
        (["export", 0], "vrft-agent batches"),
        (["rollback", "TIC11"], "TIC101"),
        (["audit", "--loop", "TIC11"], "TIC101"),
        (["reject", 1, "--reason", " "], "say why"),
        (["show", 1, "--batch", 1], "only one"),
    ],
)
def test_bad_arguments_get_the_remedy_and_exit_2(site, command, remedy):
    site.seed()
    result = site.run(*command)
    assert (result.code, result.out) == (2, "")
    assert remedy in result.err


def test_the_operators_commands_load_no_numerics_opc_ua_or_migrations(site):
    site.seed_designed()
    for command in (["status"], ["batches"], ["export", 1], ["show", 1], ["approve", 1, "--yes"], ["audit"]):
        line = [sys.executable, "-c", LOADED, *site.command(*command)[3:]]
        result = subprocess.run(line, capture_output=True, text=True, check=True)
        assert result.stderr == "", command
