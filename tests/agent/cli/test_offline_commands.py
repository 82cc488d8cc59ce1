"""`init`, `design` and `check`, as a user gives them."""

import pytest

from tests.support.exports import write_simulated
from tests.support.site import Site
from vrft_agent.agent.config import load_config
from vrft_agent.connectors.simulator.loop import NAME, OUTPUT_LIMITS, node_id

MINUTES = {"form": "rockwell-pide-dependent", "pv_span": [0, 200], "derivative_weight": 1}


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.csv"


@pytest.fixture
def running(log):
    loop = write_simulated(log)
    return {"kp": loop.kp, "ti": loop.ti}


def lab(folder, **keys):
    return Site(folder).edit(loops={"TIC101": keys})


def test_init_fits_the_simulated_plc_and_never_overwrites(tmp_path):
    site = Site(tmp_path / "new folder")
    assert "vrft-agent doctor" in site.ok("init")
    loop = load_config(site.path).live_loops()[NAME]
    assert loop.tags.signal_ids | loop.tags.gain_ids == {
        key: node_id(key) for key in ("r", "u", "y", "auto", "kp", "ti")
    }
    assert (loop.output_limits, loop.write_back) == (OUTPUT_LIMITS, False)

    site.path.write_text("# mine")
    again = site.run("init")
    assert (again.code, site.path.read_text()) == (2, "# mine")
    assert "exists" in again.err


def test_design_gives_the_same_controller_in_any_faceplate_form(tmp_path, log, running):
    standard = lab(tmp_path, controller=running).json("design", log)
    assert standard["verdict"] == "propose"
    assert standard["notes"][0] == "Read r from r, u from u, y from y."
    assert ["taken as seconds" in note for note in standard["notes"][1:]] == [True]

    site = lab(tmp_path, controller=MINUTES | {"kp": 2 * running["kp"], "ti": running["ti"] / 60})
    vendor = site.json("design", log)["controller"]
    assert [vendor["kp"], vendor["ti"]] == pytest.approx(
        [standard["controller"][key] for key in ("kp", "ti")], rel=1e-3
    )
    shown = next(line for line in site.ok("design", log).splitlines() if "IGain" in line)
    assert "0.01" in shown
    assert "min" in shown


def test_design_gives_the_health_without_a_second_look_at_the_valve(tmp_path, log, running, monkeypatch):
    monkeypatch.delattr("vrft_agent.tuning.health.measure.inspect_valve")
    answer = lab(tmp_path, controller=running).json("design", log)
    health = answer["health"]
    assert (health["duration"], health["good_data"], health["cause"], answer["loads"]) == (90, 1, "tuning", [])
    assert health["retune"]["gain"] == answer["prediction"]["improvement"]["value"]
    assert health["score"] <= 1 - health["retune"]["gain"]


def test_slip_between_minutes_and_seconds_is_refused_and_named(tmp_path, log, running):
    answer = lab(tmp_path, controller=MINUTES | {"kp": 2 * running["kp"], "ti": running["ti"]}).json("design", log)
    assert (answer["verdict"], answer["controller"]) == ("refuse", None)
    assert "seconds had been taken for minutes" in answer["notes"][0]


def test_exported_batch_is_designed_with_gains_from_the_data(tmp_path, log):
    site = Site(tmp_path).add(sample_time=0.1)
    site.seed("TIC101")
    log.write_text(site.ok("export", 1))
    answer = site.json("design", log)
    assert (answer["verdict"], answer["running_estimated"]) == ("propose", True)


def test_report_is_written_beside_the_json_but_never_over_an_input(tmp_path, log, running):
    site, before = lab(tmp_path, controller=running), log.read_text()
    assert site.json("design", log, "--report", tmp_path / "report.html")["verdict"] == "propose"
    assert "log.csv" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert site.run("design", log, "--report", log).code == 2
    assert log.read_text() == before


def test_iv_takes_a_second_log(tmp_path, log, running):
    site = lab(tmp_path, controller=running, design={"estimator": "iv", "reference": {"time_constant": 1.5}})
    assert "--second-log" in site.run("design", log).err
    assert len(site.json("design", log, "--second-log", log)["estimate"]["rho"]) == 2


def test_check_answers_in_the_order_given(tmp_path, log, running):
    site = lab(tmp_path, controller=MINUTES | {"kp": 2 * running["kp"], "ti": running["ti"] / 60})
    candidates = ["--candidate=kp=50,ti=1", "--candidate", "Kp = 0.5, Ti = 1.8"]
    answers = site.json("check", log, *candidates)["candidates"]
    assert [answer["certified"] for answer in answers] == [False, True]
    assert all(answer["reasons"][0]["message"] for answer in answers)
    assert "kp 0.5, ti 1.8 s, td 0 s = PGain 1, IGain 0.03 min, DGain 0 min: certified" in site.ok(
        "check", log, *candidates
    )


@pytest.mark.parametrize(
    "text", ["", "kp=1", "1,30", "kp=1,5,ti=30", "kp=1,ti=0", "kp=nan,ti=1", "kp=1,ki=2", "kp=1,ti=2,ti=3"]
)
def test_bad_candidate_is_bad_input(tmp_path, log, running, text):
    result = lab(tmp_path, controller=running).run("check", log, "--candidate", text, "--json")
    assert (result.code, result.out) == (2, "")
    assert result.err.startswith(f"error: --candidate {text}: ")


def test_bad_log_is_one_line_with_its_text_made_harmless(tmp_path, log):
    log.write_text("time,r,u,\x1b[2Jlevel\n0,1,2,3\n")
    result = lab(tmp_path, controller="from-data").run("design", log, "--json")
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert "log.csv: line 1" in result.err
    assert "\x1b" not in result.err
