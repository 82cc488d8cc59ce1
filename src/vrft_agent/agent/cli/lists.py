"""The commands that list records, with their flags. They print as they read, so any number fits in memory."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vrft_agent.agent.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, clock_of
from vrft_agent.agent.encoding.text import one_line

if TYPE_CHECKING:
    from vrft_agent.agent.config import Config
    from vrft_agent.agent.views.selection import Selection
    from vrft_agent.storage.database import Database

app = typer.Typer()

Record = dict[str, Any]
# SQLite cannot even compare with a larger integer.
_LARGEST = 2**63 - 1

LoopFilter = Annotated[str | None, typer.Option("--loop", metavar="NAME", help="Only this loop.")]
AreaFilter = Annotated[str | None, typer.Option("--area", metavar="NAME", help="Only the loops of this area.")]
SinceOption = Annotated[
    str | None, typer.Option("--since", metavar="WHEN", help="Only from then on: 12h, 7d, 2026-03-01T06:00.")
]
StateOption = Annotated[
    list[str] | None, typer.Option("--state", metavar="STATE", help="Only in this state. May be given several times.")
]
LimitOption = Annotated[
    int | None, typer.Option("--limit", metavar="N", min=0, max=_LARGEST, help="Only the newest N.")
]


@app.command()
def batches(
    context: typer.Context,
    config: ConfigOption = DEFAULT_CONFIG,
    loop: LoopFilter = None,
    area: AreaFilter = None,
    since: SinceOption = None,
    state: StateOption = None,
    limit: LimitOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the batches and their verdicts, oldest first.

    A batch's state is open, queued, measured (health but no verdict), propose, keep or refuse.
    """
    from vrft_agent.agent.views.listings import list_batches, local_time

    def cells(b: Record) -> Sequence[object]:
        return (
            b["id"],
            b["loop"],
            local_time(b["started_at"]),
            b["samples"],
            b["closed"] or "-",
            b["verdict"],
            b["reason"],
        )

    headings = ("Batch", "Loop", "Started", "Samples", "Closed", "Verdict", "Reason")
    now = clock_of(context).now()
    with selecting(config, now, loop, area, since, state, limit) as (_, database, selection):
        print_records(list_batches(database, selection), as_json, headings, cells, _none(selection, "No batches yet."))


@app.command()
def proposals(
    context: typer.Context,
    config: ConfigOption = DEFAULT_CONFIG,
    loop: LoopFilter = None,
    area: AreaFilter = None,
    since: SinceOption = None,
    state: StateOption = None,
    limit: LimitOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the proposals in every state, oldest first."""
    from vrft_agent.agent.views.listings import list_proposals, local_time

    def cells(p: Record) -> Sequence[object]:
        together = f", together with {' and '.join(p['together'])}" if p["together"] else ""
        return p["id"], p["loop"], p["state"], local_time(p["created_at"]), p["gains"] + together

    headings = ("ID", "Loop", "State", "Made", "Proposed gains")
    now = clock_of(context).now()
    with selecting(config, now, loop, area, since, state, limit) as (loaded, database, selection):
        empty = _none(selection, "No proposals yet; `vrft-agent status` says what each loop waits for.")
        print_records(list_proposals(database, now, loaded, selection), as_json, headings, cells, empty)


@app.command()
def audit(
    context: typer.Context,
    config: ConfigOption = DEFAULT_CONFIG,
    loop: LoopFilter = None,
    area: AreaFilter = None,
    since: SinceOption = None,
    state: StateOption = None,
    limit: LimitOption = None,
    as_json: JsonOption = False,
) -> None:
    """List who did what and when, oldest first.

    An entry's state is its action, such as approved, rejected or alarm.
    """
    from vrft_agent.agent.views.listings import list_audit, local_time

    def cells(e: Record) -> Sequence[object]:
        return local_time(e["time"]), e["actor"], e["loop"], e["proposal"], e["action"], e["message"]

    headings = ("Time", "Who", "Loop", "Proposal", "Action", "Detail")
    now = clock_of(context).now()
    with selecting(config, now, loop, area, since, state, limit) as (_, database, selection):
        empty = _none(selection, "Nothing has happened yet.")
        print_records(list_audit(database, selection), as_json, headings, cells, empty)


@contextmanager
def selecting(
    path: Path,
    now: float,
    loop: str | None,
    area: str | None,
    since: str | None,
    states: list[str] | None,
    limit: int | None,
) -> Iterator[tuple["Config", "Database", "Selection"]]:
    from vrft_agent.agent.config import load_config
    from vrft_agent.agent.views.selection import Selection, chosen_loops, moment
    from vrft_agent.storage.database import open_database

    config, start = load_config(path), None if since is None else moment(since, now)
    words = [word.strip().lower().replace("-", "_") for state in states or () for word in state.split(",")]
    with open_database(config.storage.path) as database:
        with database.reading() as session:
            loops = chosen_loops(session, config, loop, area)
        yield config, database, Selection(loops, start, words, limit)


def print_records(
    pages: Iterable[list[Record]],
    as_json: bool,
    headings: Sequence[str],
    cells: Callable[[Record], Sequence[object]],
    empty: str,
) -> None:
    if as_json:
        _print_array(pages)
    elif not print_table(headings, ([cells(record) for record in page] for page in pages)):
        print(empty)


def print_table(headings: Sequence[str], pages: Iterable[Sequence[Sequence[object]]]) -> bool:
    """One line a row and nothing cut short, so that it can go through grep. Returns whether there was any."""
    widths: list[int] = []
    for page in pages:
        rows = [["" if cell is None else one_line(str(cell)) for cell in row] for row in page]
        if not widths:
            rows, widths = [list(headings), *rows], [0] * len(headings)
        widths = [max(width, *map(len, column)) for width, *column in zip(widths, *rows, strict=True)]
        sys.stdout.writelines(f"{'  '.join(map(str.ljust, row, widths)).rstrip()}\n" for row in rows)
    return bool(widths)


def _print_array(pages: Iterable[list[Record]]) -> None:
    """As `print_json` would print them all. The standard library indents in Python, and ten times more slowly."""
    from pydantic_core import to_json

    opening = "["
    for page in pages:
        text = to_json(page, indent=2, ensure_ascii=True, inf_nan_mode="null").decode()
        sys.stdout.write(opening + text.removeprefix("[").removesuffix("\n]"))
        opening = ","
    print("[]" if opening == "[" else "\n]")


def _none(selection: "Selection", at_all: str) -> str:
    narrowed = selection.since is not None or selection.states or selection.limit == 0
    return "Nothing matches." if narrowed else at_all
