"""Options and output that all commands share."""

import json
import sys
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import typer

from vrft_agent.agent.encoding.text import printable
from vrft_agent.clock import HOST_CLOCK, Clock

DEFAULT_CONFIG = Path("vrft-agent.toml")

ConfigOption = Annotated[Path, typer.Option("--config", metavar="FILE", help="The configuration file.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]
YesOption = Annotated[bool, typer.Option("--yes", help="Do not ask for confirmation.")]
LoopOption = Annotated[
    str | None, typer.Option("--loop", metavar="NAME", help="The loop. May be left out when the file has only one.")
]


def clock_of(context: typer.Context) -> Clock:
    """The one that `main` was given."""
    return context.find_object(Clock) or HOST_CLOCK


def tell(message: str) -> None:
    """Beside the result, so that standard output stays fit for a pipe."""
    print(printable(message), file=sys.stderr, flush=True)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def one_thread() -> AbstractContextManager[object]:
    """The matrices are small, so more BLAS threads only wait for one another."""
    limit: AbstractContextManager[object] = _thread_pools().limit(limits=1)
    return limit


@cache
def _thread_pools() -> Any:
    """Looking the libraries up takes longer than reading a log, so a process does it once."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
