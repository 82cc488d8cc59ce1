"""The one-screen summary of a verdict. Its own characters are ASCII, and it uses no colour or cursor codes."""

import math
import shutil
import sys
import textwrap
from collections.abc import Sequence
from itertools import groupby, zip_longest

from vrft_agent.agent.encoding.text import printable
from vrft_agent.agent.reports import loads, partners, tables
from vrft_agent.agent.reports.plan import move_rows, plan_text
from vrft_agent.agent.reports.sketch import sketch
from vrft_agent.agent.reports.subject import Subject
from vrft_agent.tuning.terms.experiment import Plan
from vrft_agent.tuning.terms.verdict import Curves, Verdict

NARROWEST, WIDEST = 60, 120  # Columns. Longer lines are hard to read.
PLOT_WIDTH, PLOT_WIDEST, PLOT_HEIGHT = 36, 72, 5  # With less room than the first, the plot goes below the gains.
PLOT_TITLE = "Predicted setpoint step"
GAP = "   "


def print_summary(subject: Subject, *, moves: bool = True, head: bool = True) -> None:
    """`moves` lists those of the verdict's test, if it has one. `head` names the loop and the verdict."""
    print_text(summary(subject, screen_width(), moves=moves, head=head))


def print_plan(head: str, facts: Sequence[tuple[str, str]], plan: Plan | None, origin: float | None = None) -> None:
    """Given the `origin`, the moves are setpoints to key in rather than offsets."""
    width = screen_width()
    about = [line for label, text in facts for line in wrap(text, width, f"{label + ':':13}")]
    blocks = (wrap(head, width), about, _moves(plan, width, origin) if plan else [])
    print_text("\n\n".join("\n".join(block) for block in blocks if block))


def screen_width() -> int:
    return min(max(shutil.get_terminal_size().columns - 1, NARROWEST), WIDEST)


def print_text(text: str) -> None:
    """What the terminal's code page lacks is spelled out."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def summary(subject: Subject, width: int, *, moves: bool = True, head: bool = True) -> str:
    verdict = subject.verdict
    facts = "; ".join(f"{label}: {text}" for label, text in subject.facts if text)
    top = [*wrap(f"{subject.loop}: {tables.headline(subject)}", width), *wrap(facts, width)] if head else []
    why = [line for reason in tables.reasons(verdict) for line in wrap(reason.message, width, "- ")]
    notes = {
        "Effect": tables.effect(verdict),
        "Stability": tables.stability(subject),
        "Partners": " ".join(partners.sentences(verdict)),
        "Plant": _process(verdict),
        "Loads": " ".join([*loads.used_sentences(verdict), *loads.rejected_sentences(verdict)]),
        "Estimate": ", ".join(f"{name} {text}" for name, text in tables.estimate_figures(verdict)),
        "Data": tables.data_progress(verdict),
        "Health": tables.health_text(subject),
        "Watch": tables.watch_text(subject),
        "Test": plan_text(verdict.test) if verdict.test else None,
    }
    foot = [line for label, text in notes.items() if text for line in wrap(text, width, f"{label + ':':11}")]
    *figures, predictions = _figures(subject, width)
    listed = _moves(verdict.test, width) if verdict.test and moves else []
    return "\n\n".join("\n".join(block) for block in (top + why, *figures, predictions + foot, listed) if block)


def _process(verdict: Verdict) -> str:
    """The lags share one label."""
    groups = groupby(tables.process_figures(verdict), key=lambda figure: figure[0])
    named = ((name, [str(cell) for _, cell in figures]) for name, figures in groups)
    return ", ".join(f"{name}{'s' * (len(cells) > 1)} {', '.join(cells)}" for name, cells in named)


def _moves(plan: Plan, width: int, origin: float | None = None) -> list[str]:
    """In as many columns as fit, to be read down each."""
    rows = move_rows(plan, origin)
    at, value = (max(map(len, column)) for column in zip(*rows, strict=True))
    cells = [f"  {when:>{at}}  {what:>{value}}" for when, what in rows]
    height = max(math.ceil(len(cells) / (width // len(cells[0] + GAP))), min(len(cells), PLOT_HEIGHT))
    title = "Time, and the setpoint's offset from where it began" if origin is None else "Time, and the setpoint"
    return [title, *(GAP.join(cells[row::height]) for row in range(height))]


def _figures(subject: Subject, width: int) -> list[list[str]]:
    """The gains, with the plot beside them if it fits and else below, and then the predictions."""
    gains, curves = tables.gains_table(subject), subject.verdict.curves
    lines = _columns(gains)
    if gains and max(map(len, lines)) > width:
        lines = _listed(gains, width)
    predictions = _columns(tables.prediction_table(subject))
    if curves is None or not (curves.old or curves.new):
        return [lines, predictions]
    left = max(map(len, lines), default=0) + len(GAP)
    beside = width - left >= PLOT_WIDTH
    plot = _plot(curves, min(width - left if beside else width, PLOT_WIDEST), subject.new)
    if not beside:
        return [lines, plot, predictions]
    return [[f"{text:{left}}{drawn}".rstrip() for text, drawn in zip_longest(lines, plot, fillvalue="")] + predictions]


def _plot(curves: Curves, width: int, new: str) -> list[str]:
    """The title stands in the lower right corner, which a step response leaves empty unless it swings widely."""
    *upper, lowest, axis = sketch(curves, width, PLOT_HEIGHT, new.lower())
    if len(lowest + GAP + PLOT_TITLE) > width:
        return [GAP + PLOT_TITLE, *upper, lowest, axis]
    return [*upper, lowest + PLOT_TITLE.rjust(width - len(lowest)), axis]


def _columns(table: tables.Table | None) -> list[str]:
    if table is None:
        return []
    rows = [list(table.headings)]
    for label, cells in table.rows:
        rows.append([f"  {flat(label)}", *map(str, cells)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [GAP.join(text.ljust(size) for text, size in zip(row, widths, strict=True)).rstrip() for row in rows]


def _listed(table: tables.Table, width: int) -> list[str]:
    """One column after the other, for values too long to stand side by side."""
    lines = []
    for column, heading in enumerate(table.headings[1:]):
        lines.append(heading)
        for label, cells in table.rows:
            lines += wrap(cells[column].text, width, f"  {flat(label)} ") if cells[column].text != "-" else []
    return lines


def wrap(text: str, width: int, label: str = "") -> list[str]:
    """Lines after the first are indented, so that no name or comment can pass for a line of the summary."""
    indent = " " * (len(label) or 2)
    return textwrap.wrap(flat(text), width, initial_indent=label, subsequent_indent=indent, break_on_hyphens=False)


def flat(text: str) -> str:
    return printable(text).replace("\n", " ")
