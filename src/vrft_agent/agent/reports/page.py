"""The HTML report: one file that needs nothing else."""

from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from vrft_agent.agent.encoding.text import printable
from vrft_agent.agent.encoding.version import VERSION
from vrft_agent.agent.reports import charts, loads, partners, plan, tables
from vrft_agent.agent.reports.files import SURVEY_MARK, write_page
from vrft_agent.agent.reports.subject import Subject
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.verdict import Verdict


def write_report(path: Path, subject: Subject, data: LoopData, survey: str | None = None) -> None:
    """Write the page. `data` holds the rows that the design saw. `survey` is the address of the one it belongs to."""
    write_page(path, render(subject, data, survey))


def render(subject: Subject, data: LoopData, survey: str | None = None) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "templates"),
        autoescape=True,
        finalize=_as_text,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html").render(
        subject=subject,
        verdict=subject.verdict,
        tables=tables,
        plan=plan,
        loads=loads,
        partners=partners,
        survey=survey,
        mark=SURVEY_MARK,
        plotted=_plotted_loads(subject.verdict, data),
        charts=_charts(subject, data),
        left_out=_left_out(subject.verdict, data),
        manual_used=_manual_used(subject.verdict, data),
        version=VERSION,
    )


def _as_text(value: object) -> object:
    """Control characters are spelled out, or they could reorder the text around them."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _charts(subject: Subject, data: LoopData) -> dict[str, str]:
    drawn, verdict, curves = {}, subject.verdict, subject.verdict.curves
    if data:
        last_batch = subject.health.duration if subject.health and subject.earlier_health else None
        plotted = {number: data.loads[name] for number, name in _plotted_loads(verdict, data).items()}
        drawn["data"] = charts.data_chart(data, verdict, plotted, last_batch)
    if data and subject.health and subject.health.valve:
        drawn["valve"] = charts.valve_chart(data, verdict.masks, subject.health.valve)
    if verdict.test:
        drawn["plan"] = charts.plan_chart(verdict.test)
    if verdict.gain_curve:
        drawn["gain"] = charts.gain_chart(verdict.gain_curve)
    if curves and (curves.old or curves.new):
        drawn["setpoint"] = charts.response_chart(curves, "setpoint", subject.new.lower())
        drawn["load"] = charts.response_chart(curves, "load", subject.new.lower())
    if curves and curves.nyquist:
        peak = verdict.certificate.peak_sensitivity if verdict.certificate else None
        drawn["nyquist"] = charts.nyquist_chart(curves.nyquist, peak)
    return drawn


def _plotted_loads(verdict: Verdict, data: LoopData) -> dict[int, str]:
    """Their names, by the numbers that stand for them in the chart."""
    shown = loads.used(verdict)[: loads.SHOWN]
    return {number: load.name for number, load in enumerate(shown, start=1) if load.name in data.loads}


def _manual_used(verdict: Verdict, data: LoopData) -> bool:
    return bool((charts.manual_rows(data) & ~charts.masked_rows(verdict.masks, len(data), *charts.MASKS)).any())


def _left_out(verdict: Verdict, data: LoopData) -> list[str]:
    counts = {
        name: charts.masked_rows(verdict.masks, len(data), cause).sum() for cause, (name, _) in charts.MASKS.items()
    }
    return [f"{name} ({rows:,} of {len(data):,} rows)" for name, rows in counts.items() if rows]
