"""Resonant plants whose kind is motion, unknown or wrong: python -m benchmarks.resonances"""

import argparse
from multiprocessing import Pool

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import loops
from benchmarks.experiments import RESONANT
from vrft_agent import Settings, design
from vrft_agent.tuning.terms.kind import Kind

KINDS: dict[str, Kind | None] = {"motion": "motion", "unknown": None, "wrong": "temperature"}


def run(seed: int) -> list[loops.Score]:
    """Each was first tuned as if it had no resonance. Every other one asks for a PID."""
    loop = loops.mistuned(seed, RESONANT[seed % len(RESONANT)], blind=True)
    asked = [
        Settings(sample_time=1, controller=loop.running, structure="pid" if seed % 2 else "pi", kind=kind)
        for kind in KINDS.values()
    ]
    return [loops.judge(loop, design(loop.data, settings).controller) for settings in asked]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=7000, help="the first seed")
    parser.add_argument("--cases", type=int, default=200)
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.cases)
    with Pool(initializer=threadpool_limits, initargs=(1,)) as pool:
        found = pool.map(run, seeds, 1)
    print("| Kind | Proposed | Solved | Harmful |\n|---|---|---|---|")
    for name, scores in zip(KINDS, zip(*found, strict=True), strict=True):
        proposed, solved = np.mean([(np.isfinite(score.ratio), score.solved) for score in scores], axis=0)
        harmful = [seed for seed, score in zip(seeds, scores, strict=True) if score.harmful]
        print(f"| {name} | {proposed:.0%} | {solved:.0%} | {len(harmful)} {harmful or ''} |")


if __name__ == "__main__":
    main()
