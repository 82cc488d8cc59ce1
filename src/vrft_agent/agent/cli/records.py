"""Commands that read one record from the database."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vrft_agent.agent.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, clock_of, print_json

if TYPE_CHECKING:
    from sqlalchemy.orm import Session

    from vrft_agent.agent.config import Config

app = typer.Typer()

ProposalChoice = Annotated[int | None, typer.Argument(metavar="[ID]", help="A proposal's number.")]
BatchChoice = Annotated[int | None, typer.Option("--batch", metavar="ID", help="This batch's verdict instead.")]
LoopChoice = Annotated[str | None, typer.Option("--loop", metavar="NAME", help="This loop's latest verdict instead.")]


@app.command()
def export(batch_id: Annotated[int, typer.Argument(metavar="BATCH_ID")], config: ConfigOption = DEFAULT_CONFIG) -> None:
    """Print a batch and its loads as CSV, for `design`."""
    from vrft_agent.agent.views.export import batch_csv
    from vrft_agent.storage.models import Batch
    from vrft_agent.storage.queries import by_id

    with reading(config) as (loaded, session):
        text = batch_csv(session, loaded, by_id(session, Batch, batch_id))
    sys.stdout.write(text)


@app.command()
def show(
    context: typer.Context,
    proposal_id: ProposalChoice = None,
    config: ConfigOption = DEFAULT_CONFIG,
    batch: BatchChoice = None,
    loop: LoopChoice = None,
    as_json: JsonOption = False,
) -> None:
    """Show a proposal, or any verdict, with its evidence."""
    from vrft_agent.agent.lifecycle.validity import state_at
    from vrft_agent.agent.views.designs import find_design, proposal_of, subject_of
    from vrft_agent.agent.views.listings import design_json, proposal_json

    now = clock_of(context).now()
    with reading(config) as (loaded, session):
        design = find_design(session, loaded, proposal=proposal_id, batch=batch, loop=loop)
        if as_json:
            proposal = proposal_of(session, design)
            head = proposal_json(loaded, proposal, state_at(session, now, proposal)) if proposal else {}
            return print_json(head | design_json(design))
        subject = subject_of(session, now, loaded, design)

    from vrft_agent.agent.reports.terminal import print_summary

    return print_summary(subject)


@contextmanager
def reading(path: Path) -> Iterator[tuple["Config", "Session"]]:
    from vrft_agent.agent.config import load_config
    from vrft_agent.storage.database import open_database

    config = load_config(path)
    with open_database(config.storage.path) as database, database.reading() as session:
        yield config, session
