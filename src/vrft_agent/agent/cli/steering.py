"""`check` and `propose`: the commands with which an engineer tries gains of their own, and puts them forward."""

import math
from pathlib import Path
from typing import Annotated

import typer

from vrft_agent.agent.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, LoopOption, clock_of
from vrft_agent.connectors.pid_forms.form import PidForm
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.controller import Pid

app = typer.Typer()

GAINS = "kp=1,ti=30[,td=2]"
# No tuning is that much slower or faster than another and still like it.
_LARGEST_FACTOR = 20.0


@app.command()
def check(
    context: typer.Context,
    candidate: Annotated[
        list[str], typer.Option(metavar=GAINS, help="Gains in standard form, in seconds. May be repeated.")
    ],
    log: Annotated[
        Path | None, typer.Argument(metavar="[LOG]", help="An export of the loop. Without one, its stored data.")
    ] = None,
    config: ConfigOption = DEFAULT_CONFIG,
    loop: LoopOption = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write an HTML report on the one candidate.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Show what other gains would do. It says whether they are certified, and which limits they break."""
    from vrft_agent.agent.cli.appraisals import check_gains
    from vrft_agent.agent.cli.report import check_is_page

    gains = [read_gains("--candidate", text) for text in candidate]
    if report and len(gains) > 1:
        raise InputError("--report shows one set of gains; give one --candidate.")
    check_is_page(report, "--report")
    check_gains(gains, log, config, loop, report, clock_of(context), as_json=as_json)


@app.command()
def propose(
    context: typer.Context,
    loop: Annotated[str, typer.Argument(metavar="LOOP")],
    gains: Annotated[str | None, typer.Option(metavar=GAINS, help="Gains in standard form, in seconds.")] = None,
    slower: Annotated[
        float | None, typer.Option(metavar="FACTOR", help="Than the pending proposal, or else the running gains.")
    ] = None,
    faster: Annotated[float | None, typer.Option(metavar="FACTOR", help="Likewise.")] = None,
    config: ConfigOption = DEFAULT_CONFIG,
    as_json: JsonOption = False,
) -> None:
    """Propose your own gains, or a slower or faster tuning. It still needs approval."""
    from vrft_agent.agent.cli.appraisals import propose_gains

    if sum(each is not None for each in (gains, slower, faster)) != 1:
        raise InputError("Give one of --gains, --slower and --faster.")
    wish: Pid | float
    if gains is not None:
        wish = read_gains("--gains", gains)
    else:
        flag, factor = ("--slower", slower) if slower is not None else ("--faster", faster or 0.0)
        if not (math.isfinite(factor) and 1 < factor <= _LARGEST_FACTOR):
            raise InputError(f"{flag} is {factor:g}; give a factor above 1 and up to {_LARGEST_FACTOR:g}, such as 2.")
        wish = factor if slower is not None else 1 / factor
    propose_gains(wish, config, loop, clock_of(context), as_json=as_json)


def read_gains(flag: str, text: str) -> Pid:
    pairs = [part.partition("=") for part in text.lower().split(",") if part.strip()]
    try:
        gains = {key.strip(): float(value) for key, _, value in pairs}
        if len(gains) < len(pairs):
            raise InputError("a gain is given twice; give each once.")
        return PidForm().to_pid(gains)
    except ValueError:
        raise InputError(f"{flag} {text}: write it as {GAINS}, in seconds and with decimal points.") from None
    except InputError as error:
        raise InputError(f"{flag} {text}: {error}") from None
