"""`survey` on the example export, and `design` on a loop that has partners there."""

import json
import operator
import os
import re
from functools import cache

import numpy as np
import pytest
from typer.testing import CliRunner

from tests.support.site import Site
from vrft_agent.agent.cli import survey_design
from vrft_agent.agent.cli.log_case import open_log
from vrft_agent.agent.cli.main import app
from vrft_agent.agent.cli.survey_pool import Failure, Pool, workers_for
from vrft_agent.agent.reports.site.folder import prepare_folder
from vrft_agent.connectors.simulator.export import SAMPLE_TIME, UNIT, export_text
from vrft_agent.tuning import site

HOSTILE = "../<b>x</b>\x1b[2J"


@cache
def example():
    header, *rows = (line.split(",") for line in export_text(rows=2400).splitlines())
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def export(folder, *loops, rows=None, **extra):
    columns = {name: x for name, x in example().items() if name.startswith(("Time", *loops))} | extra
    lines = [list(columns), *list(zip(*columns.values(), strict=False))[:rows]]
    (folder / "plant.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
    return folder / "plant.csv"


def table(name, **keys):
    return {"controller": {"kp": UNIT[name].kp, "ti": UNIT[name].ti * SAMPLE_TIME}, "output_limits": [0, 100]} | keys


def configured(folder, **loops):
    return Site(folder).edit(loops=loops)


def by_loop(answer):
    return {entry["loop"]: entry for entry in answer["loops"]}


def test_design_gives_the_surveys_verdict_on_a_cascade_that_nobody_declared(tmp_path):
    log = export(tmp_path, "TIC101", "FIC102")
    plant = configured(tmp_path, TIC101=table("TIC101"), FIC102=table("FIC102"))
    surveyed = by_loop(plant.json("survey", log))["FIC102"]
    assert surveyed["verdict"] == "propose"
    assert [(p["name"], p["relation"], p["found"]) for p in surveyed["partners"]] == [("TIC101", "outer", True)]
    designed = plant.json("design", log, "--loop", "FIC102")
    assert {key: surveyed[key] for key in designed} == designed


def test_without_a_configuration_the_columns_give_the_loops_and_the_report_links_their_pages(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export(tmp_path, "FIC105", "TIC107", **{"TIC107.Kp": [0.3] * 2400, "TIC107.Ti": [90] * 2400})
    result = CliRunner().invoke(app, ["survey", "plant.csv", "--report", "pages"])
    assert result.exit_code == 0
    assert "Loops studied: 2 of 2" in result.stderr
    assert result.stdout.isascii()
    assert max(map(len, result.stdout.splitlines())) < 80
    assert "No configuration" in result.stdout
    assert re.search(r"TIC107 .* propose .*\n +Gains: kp [\d.]+, ti [\d.]+ s; now kp 0.3, ti 90 s\n", result.stdout)
    assert re.search(r"FIC105 .* refuse .*\n +Next: +Have the valve stroked", result.stdout)

    index = (tmp_path / "pages" / "index.html").read_text(encoding="utf-8")
    assert not re.search("daemon|yesterday|Applied tunings", index)
    for loop in ("FIC105", "TIC107"):
        page = tmp_path / "pages" / re.search(f'href="([^"]+)">{loop}<', index)[1]
        assert f"<title>{loop}: " in page.read_text(encoding="utf-8")
    assert prepare_folder(tmp_path / "pages", ["FIC105", "TIC107"])


def test_importance_orders_the_loops_and_an_unread_one_sinks_no_other(tmp_path):
    log = export(tmp_path, "TIC106", "TIC107", rows=20, **{"TIC106.Auto": [0] * 20, "TIC107.Auto": [0, 1] * 10})
    loops = {HOSTILE: table("TIC106"), "TIC106": table("TIC106"), "TIC107": table("TIC107", importance=4)}
    plant = configured(tmp_path, **loops)
    first, second, unread = plant.json("survey", log)["loops"]
    assert (first["loop"], second["loop"], unread["loop"]) == ("TIC107", "TIC106", HOSTILE)
    assert first["priority"] == pytest.approx(4 * (1 - first["health"]["score"]))
    assert (unread["verdict"], unread["health"], unread.keys()) == ("refuse", None, first.keys())
    assert "export its signals too" in unread["reasons"][0]["message"]
    assert "\x1b" not in plant.ok("survey", log)


def test_loops_that_would_share_their_columns_are_not_read(tmp_path):
    same = table("TIC107", columns={"u": "TIC107.OP", "y": "TIC107.PV"})
    result = configured(tmp_path, A=same, B=same).run("survey", export(tmp_path, "TIC107", rows=20))
    assert result.code == 2
    assert "A and B would be read from the same columns" in result.err


@pytest.mark.parametrize("step", ["study_member", "design_set"])
def test_a_crash_fails_only_its_own_loop(tmp_path, monkeypatch, step):
    real = getattr(site, step)

    def crashing(names, *others):
        if "TIC107" in names:
            raise MemoryError("none left")
        return real(names, *others)

    monkeypatch.setattr(site, step, crashing)
    monkeypatch.setattr(survey_design, "study_member", site.study_member)
    plant = configured(tmp_path, TIC106=table("TIC106"), TIC107=table("TIC107"))
    answers = by_loop(plant.json("survey", export(tmp_path, "TIC106", "TIC107", rows=900)))
    assert (answers["TIC107"]["controller"], answers["TIC107"]["reasons"][0]["code"]) == (None, "design_failed")
    assert "none left" in answers["TIC107"]["next_action"]
    assert answers["TIC106"]["reasons"][0]["code"] != "design_failed"


def test_a_worker_that_dies_fails_one_job_and_the_rest_keep_their_order():
    with Pool(1) as pool:
        first, dead, last = pool.run(operator.call, [(os.getpid,), (os._exit, 3), (json.dumps, 1)], lambda _: None)
    assert first != os.getpid()
    assert isinstance(dead, Failure)
    assert "exit code 3" in dead.cause
    assert last == "1"
    assert workers_for(3, 18_000) == 0


def test_a_loop_is_lone_unless_it_has_partners_or_the_log_has_other_configured_loops(tmp_path):
    log = export(tmp_path, "TIC101", "TIC107", rows=20)
    plant = configured(tmp_path, TIC101=table("TIC101"), FIC102=table("FIC102"))
    lone = open_log(log, plant.path, "TIC101")
    assert (lone.site, list(lone.log.data.loads)) == (None, ["TIC107.SP", "TIC107.OP", "TIC107.PV"])

    outer = open_log(log, plant.edit("TIC101", inner="FIC102").path, "TIC101").site.loops["TIC101"].member
    assert (outer.declared, outer.running["FIC102"].kp) == ({"FIC102": "inner"}, UNIT["FIC102"].kp)

    plant = configured(tmp_path, TIC101=table("TIC101"), TIC107=table("TIC107", monitor_only=True))
    assert open_log(log, plant.path, "TIC101").site.loops["TIC107"].member.fixed


def test_an_outer_loop_is_open_while_its_inner_one_is_in_manual(tmp_path):
    mode = [1] * 5 + [0] * 5 + [1] * 10
    log = export(tmp_path, "TIC101", "FIC102", **{"FIC102.Auto": mode})
    plant = configured(tmp_path, TIC101=table("TIC101", inner="FIC102"), FIC102=table("FIC102"))
    data = open_log(log, plant.path, "TIC101").log.data
    np.testing.assert_array_equal([data.auto, 1 - data.opened], [mode, mode])


def test_any_names_get_pages_of_their_own_inside_the_folder(tmp_path):
    pages = prepare_folder(tmp_path, [HOSTILE, "a/b", "a_b", "A_B", "CON", "index", "塔", "炉", "x" * 300]).pages
    assert len({name.lower() for name in pages.values()}) == len(pages)
    assert all(re.fullmatch(r"loop-[\w.-]{1,80}\.html", name, re.ASCII) for name in pages.values())


@pytest.mark.parametrize("name", ["index.html", "loop-TIC107.html"])
def test_a_report_replaces_no_other_file(tmp_path, name):
    (tmp_path / name).write_text("mine")
    log = export(tmp_path, "TIC107", rows=20)
    result = configured(tmp_path, TIC107=table("TIC107")).run("survey", log, "--report", tmp_path)
    assert (result.code, (tmp_path / name).read_text()) == (2, "mine")
    assert "name another folder" in result.err


def test_the_example_is_always_the_same_and_replaces_no_other_file(tmp_path):
    def simulate():
        return CliRunner().invoke(app, ["simulate", "--export", str(tmp_path / "plant.csv")])

    assert (simulate().exit_code, simulate().exit_code) == (0, 0)
    (tmp_path / "plant.csv").write_text("mine")
    assert "would replace" in str(simulate().exception)
    assert (tmp_path / "plant.csv").read_text() == "mine"
