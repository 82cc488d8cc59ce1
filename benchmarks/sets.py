"""Cascades and groups, retuned for up to four rounds: python -m benchmarks.sets"""

import argparse
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import combinations, starmap
from multiprocessing import Pool

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import networks
from benchmarks.networks import Gains, Network
from vrft_agent import Verdict
from vrft_agent.tuning.site import design_site

ROUNDS = 4


def choices(verdicts: Mapping[str, Verdict]) -> Iterator[Gains]:
    """Every choice among the proposals that keeps each set whole. The last takes them all."""
    sets = list(dict.fromkeys(v.write_order or (name,) for name, v in verdicts.items() if v.controller))
    for size in range(1, len(sets) + 1):
        for chosen in combinations(sets, size):
            yield {name: verdicts[name].controller for each in chosen for name in each}


def is_harmful(network: Network, verdicts: Mapping[str, Verdict]) -> bool:
    """Some choice leaves a loop's peak sensitivity above both 2 and what it was, or a stage of a write is unstable."""
    allowed = {name: max(2.0, 1.05 * network.peak_of(name, {})) for name in network.names}
    orders = {verdict.write_order for verdict in verdicts.values()}
    stages = ({name: verdicts[name].controller for name in order[:k]} for order in orders for k in range(1, len(order)))
    fragile = any(network.peak_of(name, gains) > allowed[name] for gains in choices(verdicts) for name in allowed)
    return fragile or not all(map(network.is_stable, stages))


def play(kind: str, seed: int, declared: bool) -> tuple[bool, float, float]:
    """Whether any round was harmful, the last cost over the first, and the last peak sensitivity."""
    rng = np.random.default_rng(seed)
    network = first = networks.draw(kind, rng)
    for _ in range(ROUNDS):
        verdicts = design_site(network.site(network.log(rng), declared), starmap)
        if is_harmful(network, verdicts):
            return True, np.inf, np.inf
        if not (offered := list(choices(verdicts))):
            break
        network = network.under(offered[-1])
    return False, network.cost({}) / first.cost({}), network.peak({})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(networks.KINDS))
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--cases", type=int, default=6)
    parser.add_argument("--declared", action="store_true", help="name the partners, which are otherwise to be found")
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.cases)
    print("| Set | Median cost, after over before | Peak sensitivity at most 1.85 | Harmful |\n|---|---|---|---|")
    with Pool(initializer=threadpool_limits, initargs=(1,)) as pool:
        for kind in options.kinds:
            harmful, ratios, peaks = np.array(pool.map(partial(play, kind, declared=options.declared), seeds, 1)).T
            named = [seed for seed, bad in zip(seeds, harmful, strict=True) if bad]
            robust = f"{np.sum(peaks <= 1.85)} of {len(seeds)}"
            print(f"| {kind} | {np.median(ratios):.2f} | {robust} | {len(named)} {named or ''} |", flush=True)


if __name__ == "__main__":
    main()
