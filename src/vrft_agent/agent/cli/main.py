"""The entry point: gathers the commands, and turns errors into messages and exit codes."""

import atexit
import gc
import io
import sys
from collections.abc import Callable
from functools import cache
from typing import Annotated

import typer

from vrft_agent.agent.cli import (
    browse,
    certificates,
    commission,
    decisions,
    experiments,
    init,
    lists,
    offline,
    records,
    reload,
    report,
    service,
    simulate,
    status,
    steering,
    survey,
)
from vrft_agent.agent.encoding.text import printable
from vrft_agent.clock import HOST_CLOCK, Clock
from vrft_agent.errors import InputError, VrftError

app = typer.Typer(
    name="vrft-agent",
    help="Retunes PID loops from everyday PLC data, and proposes only what the data certify.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (
    survey,
    init,
    simulate,
    browse,
    commission,
    certificates,
    service,
    reload,
    status,
    lists,
    records,
    decisions,
    experiments,
    report,
    offline,
    steering,
):
    app.add_typer(module.app)


def _print_version(asked: bool) -> None:
    if asked:
        from vrft_agent.agent.encoding.version import VERSION

        print(f"vrft-agent {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


# Spares a last collection over every imported class, which is a fifth of a short command's time.
atexit.register(gc.freeze)


@cache
def _commands() -> Callable[..., object]:
    """Typer would build them anew for each call of `main`."""
    return typer.main.get_command(app)


def main(clock: Clock = HOST_CLOCK) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a tag name may lie outside the terminal's code page
    try:
        _commands()(prog_name="vrft-agent", obj=clock)
    except VrftError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
