"""`design`: the command that works on a log file, with no PLC and no database."""

from pathlib import Path
from typing import Annotated

import typer

from vrft_agent.agent.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, LoopOption, one_thread, print_json
from vrft_agent.agent.encoding.text import printable
from vrft_agent.errors import InputError

app = typer.Typer()

LogArgument = Annotated[Path, typer.Argument(metavar="LOG", help="A CSV, text or xlsx export of one loop's signals.")]


@app.command()
def design(
    log: LogArgument,
    config: ConfigOption = DEFAULT_CONFIG,
    loop: LoopOption = None,
    second_log: Annotated[
        Path | None, typer.Option(metavar="LOG", help='A repeat of the experiment, for estimator = "iv".')
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write an HTML report.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Design a tuning from a log file. The verdict is propose, keep or refuse."""
    from vrft_agent.agent.cli.log_case import open_log
    from vrft_agent.agent.loops.kinds import with_kind_note

    if report and report.exists() and any(f and f.exists() and report.samefile(f) for f in (log, config, second_log)):
        raise InputError(f"--report {report} would overwrite an input; give another name, such as report.html.")
    case = open_log(log, config, loop)
    if (case.loop.design.estimator == "iv") != bool(second_log):
        raise InputError(f'{config}: estimator = "iv" and --second-log go together; give both or neither.')
    second = case.repeat(second_log).data if second_log else None
    with one_thread():
        verdict = with_kind_note(case.design(second), case.loop)

    if report:
        from vrft_agent.agent.reports.page import write_report

        write_report(report, case.subject(verdict), case.log.data)
    if as_json:
        print_json(case.answer(verdict))
        return
    from vrft_agent.agent.reports.terminal import print_summary

    print_summary(case.subject(verdict))
    if report:
        print(printable(f"Wrote {report}"))
