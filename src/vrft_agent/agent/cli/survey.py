"""`survey`: every loop of one export, ranked, with no PLC and no database."""

from pathlib import Path
from typing import Annotated

import typer

from vrft_agent.agent.cli.common import DEFAULT_CONFIG, JsonOption, clock_of, print_json, tell
from vrft_agent.agent.encoding.text import printable
from vrft_agent.errors import VrftError

app = typer.Typer()


@app.command()
def survey(
    context: typer.Context,
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A CSV, text or xlsx export of many loops' signals.")],
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=f"By default {DEFAULT_CONFIG}. Without one, the columns name the loops."),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the site report, and a page for each loop.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Rank every loop in an export. Each gets its health, a verdict and a next action."""
    from vrft_agent.agent.cli.survey_design import open_export, survey_answer, survey_loops
    from vrft_agent.agent.cli.survey_pool import Pool, workers_for
    from vrft_agent.agent.reports.site.terminal import ranking
    from vrft_agent.agent.reports.terminal import print_text, screen_width

    tell(f"Reading {log}")
    export = open_export(log, config or (DEFAULT_CONFIG if DEFAULT_CONFIG.exists() else None))
    logs, folder = export.logged.logs, None
    if report:
        from vrft_agent.agent.cli.survey_report import write_survey
        from vrft_agent.agent.reports.site.folder import INDEX, prepare_folder

        folder = prepare_folder(report, logs)
    with Pool(workers_for(len(logs), sum(len(each.data) for each in logs.values()))) as pool:
        found = survey_loops(export, pool)
        problems = write_survey(folder, found, export.logged.site, pool, clock_of(context).now()) if folder else []
    if as_json:
        print_json({"loops": [survey_answer(loop) for loop in found.loops]})
    else:
        print_text(ranking(found, screen_width()))
    if problems:
        raise VrftError(f"The report is not complete: {problems[0]}")
    if folder and not as_json:
        print(printable(f"\nWrote {folder.path / INDEX}"))
