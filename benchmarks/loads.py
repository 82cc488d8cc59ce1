"""Loops that loads push, and how often they lead to a good tuning: python -m benchmarks.loads

With `--cost`, how the time of a design grows with the rows and with the candidate loads.
"""

import argparse
from dataclasses import replace
from multiprocessing import Pool

import numpy as np
from numpy.random import Generator
from scipy import signal
from threadpoolctl import threadpool_limits

from benchmarks import loops, plants
from benchmarks.loops import Loop, candidates
from benchmarks.plants import disturbance, run_loop, setpoint_steps
from benchmarks.routine import time_constant, unit_move
from benchmarks.speed import seconds
from vrft_agent import LoopData, Settings, check, design
from vrft_agent.tuning.terms.data import Array

ROWS = 8000


def holds(rng: Generator, rows: int, count: int, size: float) -> Array:
    """A level that jumps `count` times, at any time, by between half and one and a half times `size`."""
    jumps = np.zeros(rows)
    jumps[np.sort(rng.choice(rows, count, replace=False))] = rng.uniform(0.5, 1.5, count) * (-1) ** np.arange(count)
    return size * rng.choice([-1, 1]) * np.cumsum(jumps)


def lagged(x: Array, lag: float) -> Array:
    return np.asarray(signal.lfilter([1], [1 + lag, -lag], x))


def _noise(rng: Generator, rows: int) -> Array:
    return disturbance(rng, rows, white=0.03, drift=0.02)


def _fed(loop: Loop, rng: Generator, r: Array, feed: Array) -> LoopData:
    """The feed acts through a lag of its own. The log also holds a signal that follows y, and an unrelated one."""
    load = unit_move(loop) * lagged(feed, rng.uniform(0, 1) * time_constant(loop))
    data = run_loop(loop.plant, loop.running, r, _noise(rng, len(r)), load=load)
    others = {"feed": 40 + 5 * feed, "downstream": lagged(data.y, 6), "elsewhere": holds(rng, len(r), 10, 3)}
    return replace(data, loads={name: x + 0.05 * rng.standard_normal(len(r)) for name, x in others.items()})


def measured(loop: Loop, rng: Generator, rows: int = ROWS) -> LoopData:
    """Four setpoint steps, and sixteen steps of a logged feed that are each three times as large."""
    return _fed(loop, rng, setpoint_steps(rng, rows, 4), holds(rng, rows, 16, 3))


def with_the_setpoint(loop: Loop, rng: Generator) -> LoopData:
    """Six of nine setpoint steps come with a step of the logged feed, which also steps four times alone."""
    grade = setpoint_steps(rng, ROWS, 6)
    feed = rng.choice([-1, 1]) * rng.uniform(0.5, 1.5) * grade + holds(rng, ROWS, 4, 1)
    return _fed(loop, rng, grade + holds(rng, ROWS, 3, 1), feed)


def not_logged(loop: Loop, rng: Generator) -> LoopData:
    """The same, without the feed's column. A refusal is the right answer."""
    return replace(with_the_setpoint(loop, rng), loads={})


def upsets(loop: Loop, rng: Generator) -> LoopData:
    """Four setpoint steps, and five load steps of twice their size that nothing measures."""
    load = holds(rng, ROWS, 5, 2 * unit_move(loop))
    return run_loop(loop.plant, loop.running, setpoint_steps(rng, ROWS, 4), _noise(rng, ROWS), load=load)


def from_the_step(loop: Loop, rng: Generator) -> LoopData:
    """The log begins at its only setpoint step, and has one upset later."""
    rows = ROWS // 3
    load = unit_move(loop) * (np.arange(rows) > rng.uniform(0.5, 0.8) * rows)
    return run_loop(loop.plant, loop.running, np.full(rows, 5.0), _noise(rng, rows), load=load)


KINDS = {maker.__name__: maker for maker in (measured, with_the_setpoint, not_logged, upsets, from_the_step)}


def run(seed: int, kind: str) -> tuple[loops.Score, list[bool]]:
    loop = loops.mistuned(seed, plants.EVERYDAY[seed % len(plants.EVERYDAY)])
    data = KINDS[kind](loop, np.random.default_rng([seed, *kind.encode()]))
    settings, unstable = (
        Settings(sample_time=1, controller=loop.running),
        candidates(loop, np.random.default_rng(seed))[0],
    )
    certified = [certificate.certified for certificate in check(data, settings, unstable)]
    return loops.judge(loop, design(data, settings).controller), certified


def table(seeds: range) -> None:
    print("| Log | Proposed | Solved | Harmful | Unstable certified |\n" + "|---" * 5 + "|")
    with Pool(initializer=threadpool_limits, initargs=(1,)) as pool:
        for kind in KINDS:
            scores, certified = zip(*pool.starmap(run, [(seed, kind) for seed in seeds], chunksize=1), strict=True)
            proposed, solved, harmful = np.sum([(np.isfinite(s.ratio), s.solved, s.harmful) for s in scores], axis=0)
            wrong = f"{np.sum(certified)} of {np.size(certified)}"
            print(f"| {kind} | {proposed} of {len(seeds)} | {solved} | {harmful} | {wrong} |", flush=True)


def cost() -> None:
    loop, rng = loops.mistuned(0, "two_lags"), np.random.default_rng(0)
    settings = Settings(sample_time=1, controller=loop.running)

    def spent(rows: int, columns: int) -> float:
        data = measured(loop, rng, rows)
        more = {f"x{k}": holds(rng, rows, 10, 1) + disturbance(rng, rows) for k in range(columns - len(data.loads))}
        return min(seconds(design, replace(data, loads={**data.loads, **more}), settings) for _ in range(2))

    for what, sizes in (("rows", [(10**k, 5) for k in (4, 5, 6)]), ("columns", [(10**4, 5 * 10**k) for k in range(3)])):
        times = np.array([spent(*size) for size in sizes])
        print(
            f"Ten times the {what}, from {sizes[0]} to {sizes[-1]}: {(times[1:] / times[:-1]).round(1)} times the time"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=7000, help="the first seed")
    parser.add_argument("--cases", type=int, default=14, help="loops of each kind")
    parser.add_argument("--cost", action="store_true")
    options = parser.parse_args()
    with threadpool_limits(1):
        cost() if options.cost else table(range(options.seed, options.seed + options.cases))
