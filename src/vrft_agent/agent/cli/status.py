"""`status`: what is up, and which loop to look at first."""

import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Annotated, Any

import typer

from vrft_agent.agent.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, clock_of, print_json
from vrft_agent.agent.cli.lists import AreaFilter, LoopFilter
from vrft_agent.agent.cli.records import reading
from vrft_agent.agent.encoding.text import one_line
from vrft_agent.tuning.terms.wording import age_text

app = typer.Typer()

Row = dict[str, Any]

_DAEMON_STATES = {
    "running": "running, version {version}. Batches waiting for a design: {design_queue}.",
    "stopped": "stopped at {last_seen}. Start it with `vrft-agent run`.",
    "stalled": "running, but storing nothing, so it neither watches nor writes. If it is not just starting, "
    "check that the disk has room and that no program holds the database. See its log.",
    "silent": "silent since {last_seen}: it was killed, or cannot use the database. See its log.",
    "never_run": "has not run on this database yet. Start it with `vrft-agent run`.",
}
_RELATIONS = {"inner": "its inner loop", "outer": "its outer loop", "peer": "a peer", "downstream": "which it upsets"}


@app.command()
def status(
    context: typer.Context,
    config: ConfigOption = DEFAULT_CONFIG,
    loop: LoopFilter = None,
    area: AreaFilter = None,
    limit: Annotated[int | None, typer.Option("--limit", metavar="N", min=0, help="Only the first N loops.")] = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="All about each loop, not one line.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Say what is up, in a line for each loop. Those that need a person come first, then the worst."""
    from vrft_agent.agent.config.reading import without_garbage_collection
    from vrft_agent.agent.views.selection import chosen_loops
    from vrft_agent.agent.views.status import by_priority, site_status

    now = clock_of(context).now()
    with without_garbage_collection(), reading(config) as (loaded, session):
        site = site_status(session, now, loaded, chosen_loops(session, loaded, loop, area))
    ranked = sorted(by_priority(site["loops"]), key=lambda row: (not row["alarm"], row["needs"] is None))
    if as_json:
        return print_json(site if limit is None else site | {"loops": ranked[:limit]})
    shown = ranked[:limit]
    lines = [_wrapped(line) for line in _head(site)]
    if verbose or len(ranked) == 1:
        lines += [_wrapped(line) for row in shown for line in ("", *_details(row, now))]
    elif shown:
        lines += [*_table(shown, now), "", _wrapped(_foot(ranked, len(shown)))]
    return print("\n".join(lines))


def _head(site: Row) -> Iterator[str]:
    from vrft_agent.agent.views.listings import local_time

    daemon, plcs = site["daemon"], site["plcs"]
    last_seen = daemon["last_seen"] and local_time(daemon["last_seen"])
    yield f"Daemon: {_DAEMON_STATES[daemon['state']].format_map(daemon | {'last_seen': last_seen})}"
    if daemon["configuration"]:
        yield f"Configuration: {daemon['configuration']}"
    if len(plcs) > 1:
        yield f"PLCs: {sum(plc['connected'] for plc in plcs)} of {len(plcs)} connected."
        plcs = [plc for plc in plcs if not plc["connected"] and daemon["state"] == "running"]
    for plc in plcs:
        away = plc["problem"] if daemon["state"] == "stalled" else f"not connected. {plc['problem']}"
        yield f"PLC {plc['name']}: {'connected.' if plc['connected'] else away}"
    connected = {plc["name"] for plc in site["plcs"] if plc["connected"]}
    for signal in site["signals"]:
        if signal["problem"] and signal["plc"] in connected:
            yield f"Signal {signal['name']}: {signal['problem']}"
    if disabled := site["disabled"]:
        yield f"Disabled: {disabled[0] if len(disabled) == 1 else f'{len(disabled)} loops'}."


def _table(rows: Sequence[Row], now: float) -> Iterator[str]:
    columns = [["Loop", "Area", "Health", "Age", "Cause"], *(_cells(row, now) for row in rows)]
    if not any(row["area"] for row in rows):
        columns = [[name, *rest] for name, _, *rest in columns]
    widths = [max(map(len, column)) for column in zip(*columns, strict=True)]
    heading, *starts = ("  ".join(map(str.ljust, cells, widths)) for cells in columns)
    section = None
    for row, start in zip(rows, starts, strict=True):
        if section != (section := "Needs a person" if row["needs"] else "Finding, and what to do"):
            yield from ("", f"{heading}  {section}")
        finding = f"{row['finding'][:1].upper()}{row['finding'][1:]}."
        words = (row["next_action"], finding if row["cause"] else "") if row["needs"] else (finding, row["next_action"])
        line = f"{start}  {' '.join(words)}".rstrip()
        yield _cut(one_line(line)) if row["needs"] in (None, "decision") else _wrapped(line)


def _cells(row: Row, now: float) -> list[str]:
    measured = row["health_score"] is not None
    health, age = (f"{row['health_score']:.0%}", _age(row, now)) if measured else ("-", "-")
    return [one_line(row["name"]), one_line(row["area"] or ""), health.rjust(6), age, row["cause"] or "-"]


def _foot(rows: Sequence[Row], shown: int) -> str:
    waiting = sum(row["needs"] is not None for row in rows)
    count = f"{len(rows)} loops" if shown == len(rows) else f"{shown} of {len(rows)} loops"
    return f"{count}; a person is needed on {waiting}. `--loop NAME` says all about one."


def _details(row: Row, now: float) -> list[str]:
    verdict, proposal, test = row["verdict"], row["proposal"], row["test"]
    explained = proposal and proposal["state"] in ("failed", "rolled_back", "superseded", "confirmed")
    about = (row["description"], row["area"] and f"area {row['area']}", row["monitor_only"] and "only monitored")
    details = {
        "Or": row["alarm"] and f"To keep the running gains, `vrft-agent acknowledge {row['name']} --reason TEXT`.",
        "About": "; ".join(filter(None, about)),
        "Judged": row["health"] and f"over {age_text(row['health_over'])} of data, up to {_age(row, now)} ago.",
        "Running": row["gains"],
        "Partners": "; ".join(map(_partner, row["partners"])),
        "Verdict": verdict and f"{verdict['verdict']}. {verdict['message']}",
        "Proposal": proposal and f"{proposal['id']}, {proposal['state']}. {proposal['note'] if explained else ''}",
        "Test": test and f"{test['id']}, {test['state']}. {'' if test['state'] == 'approved' else test['note']}",
        "Waits for": row["waiting_for"],
        "Next": row["cause"] and not row["needs"] and row["next_action"],
    }
    health = f"health {row['health_score']:.0%}, {row['health']}" if row["health"] else "health not measured yet"
    lines = [*(("ALARM", alarm["message"]) for alarm in row["alarms"]), *details.items()]
    return [f"{row['name']}: {health}", *(f"  {key + ':':11}{text.rstrip()}" for key, text in lines if text)]


def _partner(partner: Row) -> str:
    return f"{partner['name']}, {_RELATIONS[partner['relation']]}{' (found in the data)' if partner['found'] else ''}"


def _age(row: Row, now: float) -> str:
    return age_text(now - datetime.fromisoformat(row["health_at"]).timestamp())


def _width() -> int | None:
    """None in a pipe, where lines stay whole, for grep."""
    return max(shutil.get_terminal_size().columns - 1, 40) if sys.stdout.isatty() else None


def _wrapped(text: str) -> str:
    """Broken between words, and under the details' text."""
    line, width = one_line(text), _width()
    return textwrap.fill(line, width, subsequent_indent=" " * 13, break_on_hyphens=False) if width else line


def _cut(line: str) -> str:
    width = _width()
    return f"{line[: width - 3]}..." if width and len(line) > width else line
