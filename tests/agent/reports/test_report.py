"""The HTML report, as Chromium shows and prints it, and the command that writes it."""

import base64
import re
from dataclasses import replace
from datetime import UTC, datetime
from typing import get_args

import numpy as np
import pytest

from benchmarks import plants
from tests.support.browser import CHROMIUM, DRIVER, chromium, visit
from tests.support.site import Site, answering
from tests.support.verdicts import designed, with_loads, with_partners
from vrft_agent.agent.reports import charts
from vrft_agent.agent.reports.page import render, write_report
from vrft_agent.agent.reports.subject import Event
from vrft_agent.agent.reports.tables import CAVEAT
from vrft_agent.storage.models import Batch
from vrft_agent.tuning.health.measure import measure_health
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.verdict import GainCurve, Mask, MaskCause, Reason
from vrft_agent.tuning.watch.judgement import Judgement

AWKWARD = "二级</title></style><script>document.title='ran'</script><img src=x> $\\frac{a}$ {{ 7*7 }} &amp; \"'"


@pytest.fixture(scope="module")
def browser():
    if not (CHROMIUM and DRIVER):
        pytest.skip("Chromium and chromedriver are not installed")
    with chromium() as opened:
        yield opened


@pytest.fixture
def show(browser, tmp_path):
    """Opens a report, and gives its visible text."""

    def opened(subject, data, width=1000):
        write_report(tmp_path / "report.html", subject, data)
        visit(browser, tmp_path / "report.html", width)
        assert browser.get_log("browser") == []  # the page's own policy logs any attempt to fetch or run something
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        return browser.execute_script("return document.body.innerText")

    return opened


def drawn(browser):
    return browser.execute_script("return [...document.images].filter(i => i.naturalWidth > 0).map(i => i.alt)")


@pytest.mark.parametrize("width", [1000, 400])
def test_a_proposal_shows_its_charts_gains_and_margins(browser, show, width):
    subject, data = designed("propose")
    text = show(subject, data, width)
    assert len(drawn(browser)) == 4
    assert f"{subject.verdict.controller.kp:.5g}" in text
    assert all(
        part in text
        for part in (CAVEAT, "Dead time", "Phase margin", "Harris index", "Rows in manual", "missing or bad (")
    )


@pytest.mark.parametrize("case", ["keep", "refuse", "mismatch"])
def test_other_verdicts_show_the_data_and_the_reason(browser, show, case):
    subject, data = designed(case)
    text = show(subject, data)
    assert subject.verdict.reasons[0].message in text
    assert "Proposed" not in text
    assert any(alt.startswith("Setpoint, measurement") for alt in drawn(browser))


@pytest.mark.parametrize("width", [1000, 400])
def test_a_sticking_valve_is_drawn_with_its_band(browser, show, width):
    flow, noise = plants.sample([1], [4, 1], delay=4), plants.disturbance(np.random.default_rng(0), 1000, 0.01, 0.01)
    data = plants.run_loop(flow, Pid(0.4, 5), np.ones(1000), noise, load=0.13, stiction=0.7)
    data.y[400:420] = np.nan
    health = measure_health(data, 1.0)
    text = show(replace(designed("refuse")[0], health=health), data, width)
    assert any(alt.startswith("Measurement against output") for alt in drawn(browser))
    assert f"ignores {health.valve.band_text} units" in text
    assert f"Valve band\n{health.valve.band_text}" in text


def test_a_gain_that_varies_is_drawn(browser, show):
    subject, data = designed("propose")
    curve = GainCurve("u", (40.0, 45.0, 50.0), (0.4, 0.6, 1.0))
    show(replace(subject, verdict=replace(subject.verdict, gain_curve=curve)), data)
    assert "The plant's gain against its operating point" in drawn(browser)


def test_used_loads_are_listed_and_drawn_and_their_names_stay_text(browser, show):
    subject, data = designed("refuse")
    data = replace(data, loads={AWKWARD: data.y, "TI102": data.u})  # the rows of TI7 are no longer stored
    text = show(replace(subject, verdict=with_loads(subject.verdict, AWKWARD)), data, 400)
    assert f"{AWKWARD}\t62%\t-1.25\t40 s\t12 s\t0 s\t80% of it" in text
    assert all(part in text for part in (f"Load 1 is {AWKWARD}.", "and 43 more", "by 2.5 after 10 min"))
    assert browser.execute_script("return [document.scripts.length, document.images.length]") == [0, 1]
    svg = base64.b64decode(browser.execute_script("return document.images[0].src").partition(",")[2]).decode()
    assert [label in svg for label in ("load 1", "load 2", "load step")] == [True, False, True]


def test_every_cause_of_a_mask_has_a_name():
    assert set(charts.MASKS) == set(get_args(MaskCause))


def test_the_drawn_band_clears_the_critical_point_by_the_certified_margin():
    verdict = designed("propose")[0].verdict
    nyquist = verdict.curves.nyquist
    gap = np.hypot(np.add(nyquist.real, 1), nyquist.imag) - nyquist.radius
    assert gap.min() >= verdict.certificate.margin - 1e-9


def test_prints_on_two_pages(browser, show):
    show(*designed("propose"))
    pdf = base64.b64decode(browser.print_page())
    assert len(re.findall(rb"/Type\s*/Page\b", pdf)) == 2


def test_partners_and_loads_still_print_on_two_pages(browser, show):
    subject, data = designed("propose")
    verdict = with_partners(with_loads(subject.verdict, "FI100"))
    text = " ".join(show(replace(subject, verdict=verdict), replace(data, loads={"FI100": data.u})).split())
    assert "FIC102 inner loop (declared) 1.10 to 1.45 -60% - PIC103 interacts (found) 1.50 to 1.52 +3% 0.80" in text
    assert "in the order FIC102, TIC101" in text
    assert len(re.findall(rb"/Type\s*/Page\b", base64.b64decode(browser.print_page()))) == 2


def test_names_and_comments_stay_text(browser, show):
    subject, data = designed("refuse")
    subject = replace(
        subject,
        loop=AWKWARD,
        verdict=replace(subject.verdict, reasons=(Reason("poor_fit", AWKWARD),)),
        faceplate=lambda pid: [(AWKWARD, pid.kp, "")],
        facts=((AWKWARD, AWKWARD), ("Reversed", "a\u202eb\udc80")),
        judgement=Judgement(decision="confirm", message=AWKWARD, progress=1),
        history=(Event(datetime(2030, 1, 2, tzinfo=UTC), AWKWARD, AWKWARD),),
    )
    text = show(subject, data)
    assert text.count(AWKWARD) == 8
    assert r"a\u202eb\udc80" in text
    assert browser.title.startswith(AWKWARD)
    assert browser.execute_script("return [document.scripts.length, document.images.length]") == [0, 1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [[], [1.0], [np.nan] * 9, [5.0] * 9, [1e308, -1e308, np.inf, 0], [1e-300, 0]])
def test_any_data_get_a_page(values):
    subject, _ = designed("refuse")
    assert "no change can be supported" in render(subject, LoopData(u=values, y=values))


def test_two_million_rows_give_a_small_page_that_keeps_every_peak():
    y = np.random.default_rng(0).uniform(size=2_000_000)
    y[1_234_567], y[7], y[500_000:600_000] = 9, -9, np.nan
    rows, points = charts.thin(y)
    assert (np.nanmin(points), np.nanmax(points)) == (-9, 9)
    assert rows[np.nanargmax(points)] == pytest.approx(1_234_567, abs=len(y) / charts.BINS)
    assert np.isnan(points).mean() == pytest.approx(0.05, abs=0.005)

    subject, _ = designed("refuse")
    masks = tuple(Mask(start, start + 1, "spike") for start in range(0, len(y), 100))
    page = render(replace(subject, verdict=replace(subject.verdict, masks=masks)), LoopData(r=y, u=y, y=y))
    assert len(page) < 1_000_000
    assert "spike (20,000 of 2,000,000 rows)" in page


def test_the_command_reports_on_a_proposal_a_batch_or_the_latest_verdict(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = Site(tmp_path).add()
    number = site.seed()
    site.ok("reject", number, "--reason", "<b>not now</b>")
    site.seed(designer=answering("refuse", "low_excitation"))

    assert site.ok("report", number) == "Wrote proposal-1.html\n"
    assert "&lt;b&gt;not now&lt;/b&gt;" in (tmp_path / "proposal-1.html").read_text(encoding="utf-8")
    assert site.json("report") == {"path": str((tmp_path / "batch-2.html").resolve())}
    assert "Because of low_excitation." in (tmp_path / "batch-2.html").read_text(encoding="utf-8")
    site.ok("report", "--batch", 1, "--output", "first.html")
    assert "new gains proposed" in (tmp_path / "first.html").read_text(encoding="utf-8")


def test_a_swing_in_the_plot_is_not_denied_by_the_health_of_the_last_batch(tmp_path):
    site = Site(tmp_path).add()
    for _ in range(2):
        site.seed()
    with site.writing() as session:
        first = session.get_one(Batch, 1)
        first.health = first.health | {"oscillation": {"period": 4.0, "amplitude": 2.5, "share": 1.0}}
    site.ok("report", "--output", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "cover only the last batch" in page
    assert "the loop oscillated: every 4 s, amplitude 2.5" in page


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([99], "99"),
        ([1, "--batch", 1], "only one"),
        ([1, "--output", "absent/report.html"], "cannot write"),
        ([1, "--output", "."], "cannot write"),
        ([1, "--output", "agent.db"], "no HTML page"),
    ],
)
def test_the_command_refuses_bad_input(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    site = Site(tmp_path).add()
    site.seed()
    result = site.run("report", *arguments)
    assert (result.code, cause in result.err) == (2, True), result.err
    assert site.states() == ["pending"]
