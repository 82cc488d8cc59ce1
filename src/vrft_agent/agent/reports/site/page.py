"""The site report's page: one file that needs nothing else."""

from base64 import b64encode
from dataclasses import dataclass
from datetime import UTC, datetime
from hashlib import sha256
from importlib.resources import files
from itertools import groupby
from statistics import fmean
from typing import get_args

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from vrft_agent.agent.encoding.text import printable
from vrft_agent.agent.encoding.version import VERSION
from vrft_agent.agent.reports.files import SURVEY_MARK
from vrft_agent.agent.reports.site.overview import Overview, Trend
from vrft_agent.agent.reports.site.spreadsheet import ranking_csv
from vrft_agent.storage.summaries import DAY
from vrft_agent.tuning.health.figures import Cause
from vrft_agent.tuning.terms.wording import age_text, duration_text, number_text

# Points in a trend's line. More days than this are averaged, which bounds the page's size.
POINTS = 45
# The audit entries shown. `audit --since` lists them all.
HAPPENINGS = 1000


@dataclass(frozen=True)
class _Days:
    """The days that every trend on the page spans, so that they can be compared by eye."""

    first: int
    last: int

    def path(self, trend: Trend) -> str:
        """In a box of 100 by 100, with full health at the top. It breaks where days are missing."""
        width = (self.last - self.first) // POINTS + 1
        steps, previous = [], None
        for point, days in groupby(sorted(trend), key=lambda day: (day - self.first) // width):
            x = 100 * point / max((self.last - self.first) // width, 1)
            at = f"{x:.0f} {100 - 100 * fmean(trend[day] for day in days):.0f}"
            steps.append(f"L{at}" if previous == point - 1 else f"M{at}h0")
            previous = point
        return "".join(steps) + ("H100" if steps and self.first == self.last else "")


def render(overview: Overview) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "templates"),
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "percent": lambda share: "\N{EN DASH}" if share is None else f"{share:.0%}",
        "points": lambda change: f"{100 * change:+.0f}" if change and round(100 * change) else "",
        "number": number_text,
        "age": age_text,
        "duration": duration_text,
        "clock": lambda seconds: f"{datetime.fromtimestamp(seconds, UTC).astimezone():%Y-%m-%d %H:%M}",
        "date": lambda day: f"{datetime.fromtimestamp(day * DAY, UTC):%Y-%m-%d}",
        "sentence": lambda text: text[:1].upper() + text[1:],
    }
    script, trend = (files(__package__) / "templates" / "site.js").read_text(encoding="utf-8"), overview.whole.trend
    return environment.get_template("site.html").render(
        site=overview,
        trend=trend,
        days=_Days(min(trend, default=0), max(trend, default=0)),
        causes=get_args(Cause),
        most_happenings=HAPPENINGS,
        csv=b64encode(ranking_csv(overview.entries)).decode(),
        script=Markup(script),
        script_hash=b64encode(sha256(script.encode()).digest()).decode(),
        mark=SURVEY_MARK,
        version=VERSION,
    )
