"""`survey`: every loop of one export, ranked, with no PLC and no database."""

from pathlib import Path
from typing import Annotated

import typer

from vrft_agent.agent.cli.common import DEFAULT_CONFIG, JsonOption, print_json, tell

app = typer.Typer()


@app.command()
def survey(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A CSV, text or xlsx export of many loops' signals.")],
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=f"By default {DEFAULT_CONFIG}. Without one, columns name the loops."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Rank every loop in an export. Each gets its health, a verdict and a next action."""
    from vrft_agent.agent.cli.survey_design import open_export, survey_answer, survey_loops
    from vrft_agent.agent.cli.survey_pool import Pool, workers_for

    tell(f"Reading {log}")
    export = open_export(log, config or (DEFAULT_CONFIG if DEFAULT_CONFIG.exists() else None))
    logs = export.logged.logs
    with Pool(workers_for(len(logs), sum(len(each.data) for each in logs.values()))) as pool:
        loops = survey_loops(export, pool)
    if as_json:
        print_json({"loops": [survey_answer(loop) for loop in loops]})
    else:
        for loop in loops:
            print(loop.subject.loop, loop.action)
