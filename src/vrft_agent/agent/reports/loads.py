"""What a verdict found of the loads, in words, for the terminal and the page alike."""

from collections.abc import Sequence

from vrft_agent.agent.reports.tables import Cell, Table
from vrft_agent.tuning.terms.load import Feedforward, Load, Rejection
from vrft_agent.tuning.terms.verdict import Verdict
from vrft_agent.tuning.terms.wording import duration_text, number_text

SHOWN = 4  # Of any list. The JSON has them all.

_REJECTIONS: dict[Rejection | None, str] = {
    "follows_loop": "Not used, for following this loop's own moves",
    "no_effect": "No effect seen",
    "with_setpoint": "Moved only with the setpoint",
    "gaps": "Too much is missing",
    "not_examined": "Not examined",
}


def used(verdict: Verdict) -> list[Load]:
    """The one that causes most of the error comes first."""
    return sorted((load for load in verdict.loads if load.used), key=lambda load: -(load.error_share or 0.0))


def used_sentences(verdict: Verdict) -> list[str]:
    loads, sentences = used(verdict), []
    for load in loads[:SHOWN]:
        share = "was used" if load.error_share is None else f"causes {load.error_share:.0%} of the error's variance"
        advice = f"; a feedforward of {_settings(load.feedforward)}" if load.feedforward else ""
        sentences.append(f"{load.name} {share}{advice}.")
    return sentences + ([f"Also used: {_few([load.name for load in loads[SHOWN:]])}."] if loads[SHOWN:] else [])


def used_table(verdict: Verdict) -> Table | None:
    def cells(load: Load) -> tuple[Cell, ...]:
        share, advice = "-" if load.error_share is None else f"{load.error_share:.0%}", load.feedforward
        if advice is None:
            return tuple(map(Cell, (share, *"-----")))
        times = map(duration_text, (advice.lead, advice.lag, advice.dead_time))
        return tuple(map(Cell, (share, number_text(advice.gain), *times, f"{advice.removes:.0%} of it")))

    rows = tuple((load.name, cells(load)) for load in used(verdict))
    headings = ("Used", "Share of the error", "Feedforward gain", "Lead", "Lag", "Delay", "Would remove")
    return Table(headings, rows) if rows else None


def rejected_sentences(verdict: Verdict) -> list[str]:
    groups: dict[str, list[str]] = {why: [] for why in _REJECTIONS.values()}
    for load in verdict.loads:
        if not load.used:
            groups.setdefault(_REJECTIONS.get(load.rejection, "Not used"), []).append(load.name)
    return [f"{why}: {_few(names)}." for why, names in groups.items() if names]


def step_sentences(verdict: Verdict) -> list[str]:
    steps = [
        f"by {number_text(step.size, 2)} after {duration_text(step.row * verdict.sample_time)}"
        for step in verdict.load_steps
    ]
    return [f"A load that nothing measured stepped, in units of u, {_few(steps)}."] if steps else []


def _settings(advice: Feedforward) -> str:
    times = {"lead": advice.lead, "lag": advice.lag, "delay": advice.dead_time}
    parts = [f"gain {number_text(advice.gain)}", *(f"{name} {duration_text(x)}" for name, x in times.items() if x)]
    return f"{', '.join(parts)} would remove {advice.removes:.0%} of that"


def _few(items: Sequence[str]) -> str:
    return ", ".join(items[:SHOWN]) + (f" and {len(items) - SHOWN} more" if items[SHOWN:] else "")
