"""`survey` on four days of the Tennessee Eastman plant, and all its proposals on upsets: python -m benchmarks.eastman

No partner is declared. It needs `pip install tep-studio==0.2.0`.
"""

import argparse
import json
from itertools import count
from multiprocessing import Pool
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import eastman_plant as plant
from benchmarks.eastman_plant import BLOCKS, HOUR, MASTERS, NAMES, PUBLISHED, ROW, Gains, Run
from benchmarks.survey import Cost, cost_of

EXPORT_HOURS, UPSET_HOURS = 96, 24
# By the paper's numbers: wandering temperatures in the export, and then a day of each of these.
EVERYDAY, UPSETS = (9, 10, 11), ((1,), (2,), (4,), (7,), (8,), (8, 12), (10, 11, 12), (13,))
# The error is that of the masters which hold no level, on means over three minutes, which leave out the noise.
JUDGED = [k for k, name in enumerate(NAMES[:MASTERS]) if not name.startswith("L")]
VALVES = [k for k, block in enumerate(BLOCKS.values()) if block.valve]
MEAN_ROWS = 20


def export(gains: Gains, rng: np.random.Generator) -> Run | None:
    """Operators take each master to one side, back, to the other side and back, about a day apart."""
    rows = round(EXPORT_HOURS * HOUR / ROW)
    times = (np.arange(4)[:, None] + rng.uniform(0.15, 0.85, (4, MASTERS))) * rows / 4
    levels = np.array([0, 1, 0, -1, 0])[np.sum(np.arange(rows)[:, None, None] >= times, axis=1)]
    sizes = [block.step for block in BLOCKS.values()][:MASTERS] * rng.choice([-1, 1], MASTERS)
    return plant.run(gains, EXPORT_HOURS, EVERYDAY, int(rng.integers(1000)), levels * sizes)


def survey(gains: Gains, run: Run) -> tuple[Gains, Cost]:
    """The proposals."""
    tables = [
        f"[loops.{name}]\ncontroller = {{ kp = {kp:.9g}, ti = {ti:.9g} }}\n"
        + (f"output_limits = {list(BLOCKS[name].limits)}\n" if np.isfinite(BLOCKS[name].limits[0]) else "")
        for name, (kp, ti) in gains.items()
    ]
    header = ["time [s]", *(f"{name}.{signal}" for signal in ("SP", "OP", "PV") for name in NAMES)]
    with TemporaryDirectory() as folder:
        log, columns = Path(folder, "plant.csv"), np.column_stack([ROW * np.arange(len(run.y)), *run])
        np.savetxt(log, columns, "%.9g", ",", header=",".join(header), comments="")
        Path(folder, "vrft-agent.toml").write_text("".join(tables))
        cost = cost_of(log)
        answers = json.loads(log.with_suffix(".json").read_text())["loops"]
    return {each["loop"]: (new["kp"], new["ti"]) for each in answers if (new := each["controller"])}, cost


def day(gains: Gains, number: int) -> np.ndarray:
    """Each judged loop's mean error, the valves' travel, and the spread of the product flow. NaN after a shutdown."""
    if (run := plant.run(gains, UPSET_HOURS, UPSETS[number], 2000 + number)) is None:
        return np.full(len(JUDGED) + 2, np.nan)
    r, y = (x.reshape(-1, MEAN_ROWS, len(NAMES)).mean(axis=1) for x in (run.r, run.y))
    travel = np.abs(np.diff(run.u[:, VALVES], axis=0)).sum()
    return np.r_[np.abs(r - y).mean(axis=0)[JUDGED], travel, y[:, 0].std()]


def spoiled(seed: int) -> tuple[Gains, Run]:
    """Every kp times a third or two, by the first draw with which the plant lasts through its export."""
    for rng in (np.random.default_rng([seed, attempt]) for attempt in count()):
        gains = {name: (kp * rng.choice([1 / 3, 2]), ti) for name, (kp, ti) in PUBLISHED.items()}
        if run := export(gains, rng):
            return gains, run
    raise AssertionError


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    print(
        "| Gains | Proposals | Error | Worst loop | Valve travel | Product flow | Shutdowns | Survey |\n"
        + "|---" * 8
        + "|"
    )
    starts = {"Published": (PUBLISHED, export(PUBLISHED, np.random.default_rng(seed))), "Mistuned": spoiled(seed)}
    for title, (gains, run) in starts.items():
        proposals, cost = survey(gains, run)
        jobs = [(each, number) for each in (gains, {**gains, **proposals}) for number in range(len(UPSETS))]
        with Pool() as pool:
            days = np.reshape(pool.starmap(day, jobs, 1), (2, len(UPSETS), -1))
        stopped = np.isnan(days[..., 0])
        before, after = days[:, ~stopped.any(axis=0)].mean(axis=1)
        *errors, travel, flow = after / before
        ratios = " | ".join(f"{x:.2f}" for x in (np.exp(np.mean(np.log(errors))), max(errors), travel, flow))
        shutdowns, took = "{} to {}".format(*stopped.sum(axis=1)), f"{cost.seconds:.0f} s, {cost.megabytes:.0f} MB"
        print(f"| {title} | {len(proposals)} | {ratios} | {shutdowns} | {took} |", flush=True)


if __name__ == "__main__":
    main()
