"""The valves that are tried, and how the best of them is closed in on.

A valve is a row of its band, as a share of the range of u; its jump, as a share of the band; and its start, as
`positions` takes it.
"""

from collections.abc import Callable

import numpy as np

from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.valve.position import positions

# A narrower band is lost among the errors of any plant. Beyond the range of u, all bands look alike.
NARROWEST, WIDEST = 0.03, 1.05
WIDE = 0.3  # From this band on the valve seldom moves, so it matters where it stood at first.
# A closer look tries valves around the best few so far, in ever smaller boxes. The first box spans the grid's steps.
BOX = np.array([0.25, 0.3, 0.6])  # In the logarithm of the band, the jump and the start.


def grid(count: int, jumps: tuple[float, ...] = (0.0, 0.3, 0.7, 1.0), starts: int = 3) -> Array:
    bands, firsts = np.geomspace(NARROWEST, WIDEST, count), np.linspace(-0.8, 0.8, starts)
    return np.array([(b, j, start) for b in bands for j in jumps for start in (firsts if b > WIDE else (0,))])


def jumping(narrowest: float, widest: float, count: int) -> Array:
    """Valves that jump all the way to u, with starts all over their bands."""
    return np.column_stack([np.geomspace(narrowest, min(widest, WIDEST), count), np.ones(count), _spread(count)[:, 0]])


def _spread(count: int) -> Array:
    """Points that fill the cube from -1 to 1 evenly, however few of them are taken."""
    points: Array = 2 * (np.outer(np.arange(1.0, count + 1), 1.2207440846 ** -np.arange(1.0, 4.0)) % 1) - 1
    return points


def path_of(u: Array, valve: Array) -> Array:
    path: Array = paths_of(u, valve[None])[0]
    return path


def paths_of(u: Array, valves: Array) -> Array:
    band, jump, start = valves.T
    return positions(u, band, band * jump, start)


def best_valves(u: Array, judge: Callable[[Array], Array], valves: Array) -> tuple[Array, Array]:
    """Those valves and others near the best of them, the best first, and the evidence for each."""
    evidence = judge(paths_of(u, valves))
    for zoom in (1.0, 0.3, 0.1):
        near = _around(valves[np.argsort(-evidence)[:4]], zoom)
        valves, evidence = np.vstack([valves, near]), np.r_[evidence, judge(paths_of(u, near))]
    order = np.argsort(-evidence)
    return valves[order], evidence[order]


def _around(leaders: Array, zoom: float) -> Array:
    centres = np.repeat(leaders, 12, axis=0)
    offsets = zoom * BOX * _spread(len(centres))
    valves = np.c_[centres[:, 0] * np.exp(offsets[:, 0]), (centres + offsets)[:, 1:]]
    inside: Array = np.clip(valves, [NARROWEST / 2, 0, -1], [WIDEST, 1, 1])
    return inside
