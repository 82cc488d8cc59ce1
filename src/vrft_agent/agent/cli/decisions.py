"""Commands with which a person decides: `approve`, `reject`, `applied`, `rollback` and `acknowledge`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vrft_agent.agent.cli.common import DEFAULT_CONFIG, ConfigOption, YesOption, clock_of
from vrft_agent.agent.cli.steering import GAINS, read_gains
from vrft_agent.clock import Clock

if TYPE_CHECKING:
    from vrft_agent.agent.cli.dialogue import Desk
    from vrft_agent.agent.config import Config
    from vrft_agent.storage.database import Database

app = typer.Typer()

ProposalId = Annotated[int, typer.Argument(metavar="ID", help="The proposal's number.")]


@app.command()
def approve(
    context: typer.Context, proposal_id: ProposalId, config: ConfigOption = DEFAULT_CONFIG, yes: YesOption = False
) -> None:
    """Show a proposal, ask, and record your approval."""
    with _desk(config, clock_of(context), ask=not yes) as desk:
        desk.approve(proposal_id)


@app.command()
def reject(
    context: typer.Context,
    proposal_id: ProposalId,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why. It goes into the audit trail.")],
    config: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Turn a proposal down. This also takes back an approval that has not been applied."""
    with _desk(config, clock_of(context), ask=False) as desk:
        desk.reject(proposal_id, reason)


@app.command()
def applied(
    context: typer.Context,
    proposal_id: ProposalId,
    gains: Annotated[
        str | None, typer.Option(metavar=GAINS, help="What you keyed in, if not the approved gains. Standard form.")
    ] = None,
    config: ConfigOption = DEFAULT_CONFIG,
    yes: YesOption = False,
) -> None:
    """Record that you have keyed approved gains in. Only a loop without gain tags needs this."""
    with _desk(config, clock_of(context), ask=not yes) as desk:
        desk.report_applied(proposal_id, None if gains is None else read_gains("--gains", gains))


@app.command()
def rollback(
    context: typer.Context,
    loop: Annotated[str, typer.Argument(metavar="LOOP")],
    config: ConfigOption = DEFAULT_CONFIG,
    yes: YesOption = False,
) -> None:
    """Undo a loop's last applied proposal."""
    with _desk(config, clock_of(context), ask=not yes) as desk:
        desk.roll_back(loop)


@app.command()
def acknowledge(
    context: typer.Context,
    loop: Annotated[str, typer.Argument(metavar="LOOP")],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why. It goes into the audit trail.")],
    config: ConfigOption = DEFAULT_CONFIG,
    yes: YesOption = False,
) -> None:
    """End a loop's alarms, and keep its running gains."""
    with _desk(config, clock_of(context), ask=not yes) as desk:
        desk.acknowledge(loop, reason)


@contextmanager
def _desk(path: Path, clock: Clock, *, ask: bool) -> Iterator["Desk"]:
    from vrft_agent.agent.cli.dialogue import Desk

    with opened(path, clock) as (database, config):
        yield Desk(database, clock, config, ask=ask)


@contextmanager
def opened(path: Path, clock: Clock) -> Iterator[tuple["Database", "Config"]]:
    """For a command that decides."""
    from vrft_agent.agent.config import load_config
    from vrft_agent.agent.lifecycle.restores import keeping_the_mark
    from vrft_agent.storage.database import open_database

    config = load_config(path)
    with open_database(config.storage.path) as database, keeping_the_mark(database, clock):
        yield database, config
