"""How the time and the memory of `survey` grow with the number of loops.

    python -m benchmarks.survey [--units 2 7 14 29] [--rows 5400]

Each unit is the example export's seven loops, with noise and moves of its own. The ratios are per loop, over those of
the first size in the same run, so 1 is linear. Memory is the peak of all the command's processes together.
"""

import argparse
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psutil

from vrft_agent.connectors.simulator.export import ROWS, UNIT, export_text

LOOK_EVERY = 0.2  # seconds


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def cost_of(log: Path, *options: str) -> Cost:
    """The answer is left beside the log, as JSON."""
    command = [sys.executable, "-m", "vrft_agent", "survey", log.name, "--json", *options]
    started, peak, cpu = time.perf_counter(), 0, {}
    with (
        log.with_suffix(".json").open("w") as answer,
        psutil.Popen(command, cwd=log.parent, stdout=answer, stderr=subprocess.DEVNULL) as survey,
    ):
        while survey.poll() is None:
            with suppress(psutil.Error):
                processes = [survey, *survey.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in processes))
                cpu |= {each.pid: sum(each.cpu_times()[:2]) for each in processes}
            time.sleep(LOOK_EVERY)
    if survey.returncode:
        raise SystemExit(f"survey ended with exit code {survey.returncode}")
    return Cost(time.perf_counter() - started, sum(cpu.values()), peak / 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, nargs="+", default=[2, 7, 14, 29])
    parser.add_argument("--rows", type=int, default=ROWS)
    arguments = parser.parse_args()
    print("| Loops | Time, s | CPU time, s | Memory, MB | Time ratio | CPU ratio | Memory ratio |\n" + "|---" * 7 + "|")
    first = None
    for units in arguments.units:
        with TemporaryDirectory() as folder:
            log = Path(folder, "plant.csv")
            log.write_text(export_text(units, arguments.rows), encoding="ascii")
            cost = cost_of(log)
        per_loop = [figure / units for figure in cost]
        first = first or per_loop
        ratios = (f"{figure / base:.2f}" for figure, base in zip(per_loop, first, strict=True))
        print(
            "|", " | ".join([str(units * len(UNIT)), *(f"{figure:.0f}" for figure in cost), *ratios]), "|", flush=True
        )


if __name__ == "__main__":
    main()
