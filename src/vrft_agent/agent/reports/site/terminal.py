"""A survey's ranking for a terminal. Its own characters are ASCII."""

from collections import Counter
from collections.abc import Sequence

from vrft_agent.agent.reports.site.survey import Survey, Surveyed
from vrft_agent.agent.reports.terminal import flat, wrap

# Columns. A longer name takes a line of its own.
_LONGEST_NAME = 24


def ranking(survey: Survey, width: int) -> str:
    read = [loop for loop in survey.loops if loop.subject.health]
    counts = Counter(loop.subject.verdict.verdict if loop.subject.health else "not read" for loop in survey.loops)
    tally = ", ".join(f"{counts[each]} {each}" for each in ("propose", "keep", "refuse", "not read") if counts[each])
    head = f"{survey.source}: {len(survey.loops)} loop{'s' * (len(survey.loops) > 1)}, worst first ({tally})"
    unread = [f"{loop.subject.loop}: {loop.action}" for loop in survey.loops if not loop.subject.health]
    blocks = (
        [line for text in (head, *survey.notes) for line in wrap(text, width)],
        _table(read, width),
        _section("Interactions", survey.interactions, width),
        _section("Not read", unread, width),
    )
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _table(loops: Sequence[Surveyed], width: int) -> list[str]:
    digits = len(str(len(loops)))
    room = min(max(len("Loop"), *(len(flat(loop.subject.loop)) for loop in loops)), _LONGEST_NAME)
    indent = " " * (digits + 4)
    lines = [f"{'#':>{digits}}  {'Loop':{room}}  Health  Verdict  Finding"]
    for rank, loop in enumerate(loops, start=1):
        name, health, importance = flat(loop.subject.loop), loop.subject.health, loop.config.importance
        assert health
        start = f"{rank:{digits}}  "
        if len(name) > room:
            lines += wrap(name, width, start)
            start, name = " " * len(start), ""
        finding = health.phrase + (f" (importance {importance:g})" if importance != 1 else "")
        lines += wrap(finding, width, f"{start}{name:{room}}  {health.score:6.0%}  {loop.subject.verdict.verdict:7}  ")
        if loop.gains:
            lines += wrap(f"{loop.gains[0]}; now {loop.gains[1]}", width, f"{indent}Gains: ")
        lines += wrap(loop.action, width, f"{indent}Next:  ")
    return lines


def _section(title: str, items: Sequence[str], width: int) -> list[str]:
    return [title, *(line for item in items for line in wrap(item, width, "- "))] if items else []
