"""`doctor`: the way from a new configuration to one that works."""

import shutil
import sys
import textwrap
from collections import Counter
from dataclasses import asdict
from typing import Annotated

import typer

from vrft_agent.agent.cli.common import DEFAULT_CONFIG, ConfigOption, JsonOption, print_json, tell
from vrft_agent.agent.doctor.finding import Finding
from vrft_agent.agent.encoding.text import printable
from vrft_agent.errors import InputError, VrftError

app = typer.Typer()

LOOPS_IN_FULL = 20  # with more, what needs attention would be lost among the lines that are ok
_LABELS = {"ok": "ok", "warning": "WARNING", "failure": "FAILED"}


@app.command()
def doctor(
    loop: Annotated[str | None, typer.Option(metavar="NAME", help="Check only this loop.")] = None,
    seconds: Annotated[
        float | None, typer.Option(help="The length of the live sample. [default: 100 rows, at most 60 s]")
    ] = None,
    config: ConfigOption = DEFAULT_CONFIG,
    as_json: JsonOption = False,
) -> None:
    """Check the configuration against the PLCs. Writes nothing to them, and exits 1 if a check fails."""
    import asyncio

    from vrft_agent.agent.config import load_config

    if seconds is not None and not 0 < seconds <= 3600:
        raise InputError(f"--seconds is {seconds:g}; give a number above 0 and up to 3600.")
    site = load_config(config)
    only = None if loop is None else site.loop_name(loop)

    from vrft_agent.agent.doctor.examination import examine

    findings = asyncio.run(examine(site, only, seconds, tell))
    counts = Counter(finding.result for found in findings.values() for finding in found)
    if as_json:
        print_json([{"subject": subject, **asdict(each)} for subject, found in findings.items() for each in found])
    else:
        brief = sum(subject.startswith(("Loop ", "Signal ")) for subject in findings) > LOOPS_IN_FULL
        for subject, found in findings.items():
            if shown := [finding for finding in found if finding.result != "ok" or not brief]:
                print("", printable(subject), *map(_as_line, shown), sep="\n")
        if brief:
            print(f"\n{counts['ok']:,} checks are ok and not shown; `--loop NAME` shows all of one loop's.")
        print(flush=True)
    if counts["failure"]:
        raise VrftError(f"{counts['failure']} of {counts.total()} checks failed; each says what to do.")
    tell(f"No check failed{', but see the warnings' if counts['warning'] else ''}. Next: `vrft-agent run`.")


def _as_line(finding: Finding) -> str:
    head = f"  {_LABELS[finding.result]:8} {finding.check:14} "
    width = max(shutil.get_terminal_size().columns, 80) if sys.stdout.isatty() else sys.maxsize
    return textwrap.fill(
        printable(finding.message),
        width,
        initial_indent=head,
        subsequent_indent=" " * len(head),
        break_long_words=False,
        break_on_hyphens=False,
    )
