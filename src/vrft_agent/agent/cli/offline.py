"""`design` and `check`: the commands that work on a log file, with no PLC and no database."""

from contextlib import AbstractContextManager
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import typer

from vrft_agent.agent.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, LoopOption, print_json
from vrft_agent.agent.encoding.text import printable
from vrft_agent.connectors.pid_forms.form import PidForm, one_line
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.controller import Pid

app = typer.Typer()

LogArgument = Annotated[Path, typer.Argument(metavar="LOG", help="A CSV, text or xlsx export of one loop's signals.")]
_CANDIDATE = "kp=1,ti=30[,td=2]"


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
    from vrft_agent.agent.loops.rounding import holdable
    from vrft_agent.tuning.design import design_for_plc

    if report and report.exists() and any(f and f.exists() and report.samefile(f) for f in (log, config, second_log)):
        raise InputError(f"--report {report} would overwrite an input; give another name, such as report.html.")
    case = open_log(log, config, loop)
    if (case.loop.design.estimator == "iv") != bool(second_log):
        raise InputError(f'{config}: estimator = "iv" and --second-log go together; give both or neither.')
    second = case.repeat(second_log).data if second_log else None
    with _one_thread():
        verdict = with_kind_note(design_for_plc(case.log.data, case.settings, holdable(case.loop), second), case.loop)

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


@app.command()
def check(
    log: LogArgument,
    candidate: Annotated[
        list[str], typer.Option(metavar=_CANDIDATE, help="Gains in standard form, in seconds. May be repeated.")
    ],
    config: ConfigOption = DEFAULT_CONFIG,
    loop: LoopOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say whether a log certifies other gains as stable."""
    from vrft_agent.agent.cli.log_case import open_log
    from vrft_agent.tuning.design import check as certify

    gains = [_read_candidate(text) for text in candidate]
    case = open_log(log, config, loop)
    form = case.loop.form
    candidates = [form.structured(pid) for pid in gains]
    with _one_thread():
        certificates = certify(case.log.data, case.settings, candidates)

    if as_json:
        print_json({"candidates": [asdict(certificate) for certificate in certificates], "notes": case.log.notes})
        return
    print(printable(" ".join(case.log.notes)))
    for pid, certificate in zip(candidates, certificates, strict=True):
        print(f"\n{_shown(pid, form)}: {'certified' if certificate.certified else 'NOT certified'}")
        for reason in certificate.reasons:
            print(f"  {reason.message}")


def _read_candidate(text: str) -> Pid:
    pairs = [part.partition("=") for part in text.lower().split(",") if part.strip()]
    try:
        gains = {key.strip(): float(value) for key, _, value in pairs}
        if len(gains) < len(pairs):
            raise InputError("a gain is given twice; give each once.")
        return PidForm().to_pid(gains)
    except ValueError:
        raise InputError(f"--candidate {text}: write it as {_CANDIDATE}, in seconds and with decimal points.") from None
    except InputError as error:
        raise InputError(f"--candidate {text}: {error}") from None


def _shown(pid: Pid, form: PidForm) -> str:
    """The gains as they were typed, and as the faceplate would show them if that differs."""
    return " = ".join(dict.fromkeys(one_line(each.faceplate(pid)) for each in (PidForm(), form)))


def _one_thread() -> AbstractContextManager[object]:
    """The matrices are small, so more BLAS threads only wait for one another."""
    limit: AbstractContextManager[object] = _thread_pools().limit(limits=1)
    return limit


@cache
def _thread_pools() -> Any:
    """Looking the libraries up takes longer than reading a log, so a process does it once."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
