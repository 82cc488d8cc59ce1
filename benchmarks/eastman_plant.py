"""The Tennessee Eastman plant under 17 PI loops. The process is that of `pip install tep-studio==0.2.0`.

References:
    J. J. Downs and E. F. Vogel, "A plant-wide industrial process control problem", Comput. Chem. Eng. 17, 1993.
    N. L. Ricker, "Decentralized control of the Tennessee Eastman challenge process", J. Process Control 6, 1996.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

HOUR, SCAN, SCANS_PER_ROW = 3600.0, 1.8, 5
ROW = SCAN * SCANS_PER_ROW


class Block(NamedTuple):
    """`measured` and `valve` are the paper's numbers. A block without a valve has a `start`, and `limits`."""

    measured: int
    kp: float
    ti: float
    setpoint: float = 0.0
    step: float = 0.0
    valve: int = 0
    start: float = 0.0
    limits: tuple[float, float] = (0.0, 100.0)
    scans: int = 1


_FREE = (-np.inf, np.inf)
# Two figures are computed from the feed's analyser, and numbered after the plant's 41 measurements.
_SHARE_OF_A, _A_AND_C = 42, 43

# Ricker's loops and gains. The masters come first; an operator moves each by its `step`.
BLOCKS = {
    "FIC1": Block(17, 3.2, 7200, 22.949, 1.0, limits=(-30, 30)),  # production rate
    "AIC2": Block(40, -0.4, 6000, 53.724, 2.0, limits=_FREE),  # G in the product
    "AIC3": Block(_SHARE_OF_A, 2e-4, 3600, 54.956, 2.0, start=0.00251, limits=_FREE, scans=200),
    "AIC4": Block(_A_AND_C, 3e-4, 7200, 58.571, 2.0, start=0.0935, limits=_FREE, scans=200),
    "PIC5": Block(7, -1e-4, 1200, 2705.0, 20.0, start=0.00337),  # reactor
    "TIC6": Block(9, -8.0, 450, 120.4, 1.0, valve=10),  # reactor
    "LIC7": Block(8, 0.8, 3600, 75.0, 3.0, start=80.1, limits=(0, 120)),  # reactor
    "LIC8": Block(12, -1e-3, 12000, 50.0, 5.0, start=0.2516),  # separator
    "LIC9": Block(15, -2e-4, 12000, 50.0, 5.0, start=0.2295),  # stripper
    "TIC10": Block(11, -4.0, 900, valve=11),  # separator
    "FIC11": Block(1, 0.01, 0.06, valve=3),  # A feed
    "FIC12": Block(4, 0.003, 0.06, valve=4),  # A and C feed
    "FIC13": Block(2, 1.6e-6, 0.06, valve=1),  # D feed
    "FIC14": Block(3, 1.8e-6, 0.06, valve=2),  # E feed
    "FIC15": Block(10, 0.01, 0.06, valve=6),  # purge
    "FIC16": Block(14, 4e-4, 0.06, valve=7),  # separator's liquid
    "FIC17": Block(17, 4e-4, 0.06, valve=8),  # product
}
NAMES = list(BLOCKS)
MASTERS = sum(bool(block.step) for block in BLOCKS.values())

Gains = Mapping[str, tuple[float, float]]
PUBLISHED: Gains = {name: (block.kp, block.ti) for name, block in BLOCKS.items()}


class Run(NamedTuple):
    """Each has a row every ROW seconds, and a column for each loop."""

    r: np.ndarray
    u: np.ndarray
    y: np.ndarray


def _led_setpoints(u: np.ndarray) -> list[float]:
    """From the masters' outputs. The flows are ratios to the production rate."""
    trim, of_g, of_a, of_a_and_c, purge, _, temperature, liquid, product = u[:MASTERS].tolist()
    rate = 100 + trim
    feeds = rate * of_a, rate * (of_a_and_c - of_a + 0.00251), 36.60 * rate - 32 * of_g, 44.32 * rate + 46 * of_g
    return [temperature, *feeds, rate * purge, rate * liquid, rate * product]


def run(
    gains: Gains, hours: float, upsets: Collection[int], seed: int, offsets: np.ndarray | None = None
) -> Run | None:
    """None if the plant shuts down. The `upsets` set in after an hour. `offsets` move the masters, row by row."""
    from tep_studio.simulation.native import NativeTEPKernel

    plant, rows = NativeTEPKernel(), round(hours * HOUR / ROW)
    state = plant.reset(seed=1_000_000_007 + 2 * 9973 * seed)
    measured, _, _, setpoints, _, valves, u, limits, scans = (
        np.array(each) for each in zip(*BLOCKS.values(), strict=True)
    )
    kp, ti = np.transpose([gains[name] for name in NAMES])
    on_valve, openings, (low, high) = valves > 0, plant.xmv.copy(), limits.T
    u[on_valve], last = openings[valves[on_valve] - 1], np.zeros(len(NAMES))
    log, flags = np.empty((3, rows, len(NAMES))), np.isin(np.arange(1, plant.nidv + 1), list(upsets))
    for scan in range(rows * SCANS_PER_ROW):
        now, (row, within) = scan * SCAN / HOUR, divmod(scan, SCANS_PER_ROW)
        readings = plant.outputs(now, state)["measurements"]
        a, both = readings[22], readings[22] + readings[24]
        y = np.append(readings, (100 * a / both, both))[measured - 1]
        r = np.concatenate([setpoints[:MASTERS] + (0 if offsets is None else offsets[row]), y[MASTERS:]])
        due = scan % scans == 0
        for part in (slice(MASTERS), slice(MASTERS, None)):  # the inner loops get their setpoints in the same scan
            error = (r - y)[part]
            moved = u[part] + kp[part] * (error - last[part] + error * SCAN * scans[part] / ti[part])
            np.copyto(u[part], np.minimum(np.maximum(moved, low[part]), high[part]), where=due[part])
            np.copyto(last[part], error, where=due[part])
            r[MASTERS:] = _led_setpoints(u)
        if not within:
            if plant.shutdown_status()[0]:
                return None
            log[:, row] = r, u, y
        openings[valves[on_valve] - 1] = u[on_valve]
        plant.set_inputs(openings, flags * (now >= 1))
        state = state + SCAN / HOUR * plant.derivatives(now, state)
    return Run(*log)
