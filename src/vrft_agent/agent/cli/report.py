"""HTML pages: `report` on the evidence behind a stored verdict, and `site-report` on all loops."""

from pathlib import Path
from typing import Annotated

import typer

from vrft_agent.agent.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, clock_of, print_json
from vrft_agent.agent.cli.lists import AreaFilter
from vrft_agent.agent.cli.records import BatchChoice, LoopChoice, ProposalChoice, reading
from vrft_agent.agent.encoding.text import printable
from vrft_agent.errors import InputError

app = typer.Typer()


@app.command()
def report(
    context: typer.Context,
    proposal_id: ProposalChoice = None,
    config: ConfigOption = DEFAULT_CONFIG,
    batch: BatchChoice = None,
    loop: LoopChoice = None,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The page. By default proposal-ID.html or batch-ID.html.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Write an HTML report on a proposal, or on any verdict. It works offline and prints well."""
    from vrft_agent.agent.views.designs import design_data, find_design, subject_of

    check_is_page(output, "--output")
    with reading(config) as (loaded, session):
        design = find_design(session, loaded, proposal=proposal_id, batch=batch, loop=loop)
        subject = subject_of(session, clock_of(context).now(), loaded, design)
        data = design_data(session, loaded, design)
        path = output or Path(
            f"batch-{design.batch.id}.html" if proposal_id is None else f"proposal-{proposal_id}.html"
        )

    from vrft_agent.agent.reports.page import write_report

    write_report(path, subject, data)
    if as_json:
        print_json({"path": str(path.resolve())})
    else:
        print(printable(f"Wrote {path}"))


@app.command()
def site_report(
    context: typer.Context,
    config: ConfigOption = DEFAULT_CONFIG,
    output: Annotated[Path, typer.Option(metavar="FILE", help="The page.")] = Path("site.html"),
    csv: Annotated[Path | None, typer.Option("--csv", metavar="FILE", help="Also write the ranking as CSV.")] = None,
    area: AreaFilter = None,
    since: Annotated[str, typer.Option(metavar="WHEN", help="Where the trends start: 365d, 2026-03-01.")] = "90d",
    as_json: JsonOption = False,
) -> None:
    """Write one HTML page on all loops. It ranks them by what could be gained, and works offline."""
    from vrft_agent.agent.reports.site.page import render
    from vrft_agent.agent.reports.site.spreadsheet import is_ranking, ranking_csv, ranking_json
    from vrft_agent.agent.views.selection import chosen_loops, moment
    from vrft_agent.agent.views.site import overview

    check_is_page(output, "--output")
    if csv and (csv.resolve() == output.resolve() or (csv.is_file() and not is_ranking(csv))):
        raise InputError(f"--csv {csv} would replace a file that is no ranking; give another name.")
    now = clock_of(context).now()
    with reading(config) as (loaded, session):
        only, title = chosen_loops(session, loaded, None, area), f"Site report: {area}" if area else "Site report"
        site = overview(session, now, loaded, title, only, moment(since, now))
    _write(output, render(site).encode())
    if csv:
        _write(csv, ranking_csv(site.entries))
    if as_json:
        paths = {"path": str(output.resolve()), "csv": csv and str(csv.resolve())}
        print_json(paths | {"loops": ranking_json(site.entries)})
    else:
        print(printable(f"Wrote {output} and {csv}" if csv else f"Wrote {output}"))


def check_is_page(output: Path | None, flag: str) -> None:
    if output and output.is_file() and output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{flag} {output} exists and is no HTML page; give another name, such as report.html.")


def _write(path: Path, content: bytes) -> None:
    try:
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}); give a file in a writable folder.") from None
