"""The report's charts, as SVG. No text from a user or a PLC reaches matplotlib, which would read `$` as mathematics."""

import base64
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch

from vrft_agent.agent.reports.sketch import time_of_interest
from vrft_agent.tuning.screening.sensor_faults import held
from vrft_agent.tuning.terms.data import LARGEST_VALUE, Array, Flags, LoopData
from vrft_agent.tuning.terms.experiment import Plan
from vrft_agent.tuning.terms.stretch import runs
from vrft_agent.tuning.terms.valve import Valve
from vrft_agent.tuning.terms.verdict import Curves, GainCurve, Mask, MaskCause, Nyquist, Verdict
from vrft_agent.tuning.terms.wording import time_unit
from vrft_agent.tuning.valve.position import position

# Okabe and Ito's colours, which stay apart for colour-blind readers. Line styles keep them apart in grey print.
BLUE, ORANGE, GREEN, PURPLE, RED, INK, GREY, PALE_BLUE = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#a8558a",
    "#c1272d",
    "#1c2430",
    "#8a94a0",
    "#cce3f0",
)
MASKS: dict[MaskCause, tuple[str, str]] = {
    "missing": ("missing or bad", "#999999"),
    "manual": ("manual", "#e69f00"),
    "saturated": ("saturated", "#d55e00"),
    "spike": ("spike", "#cc79a7"),
    "frozen": ("frozen sensor", "#56b4e9"),
    "other_controller": ("other control action", "#009e73"),
    "too_short": ("too short to use", "#c9bd20"),
    "partner_test": ("another loop's test", "#2a9d8f"),
    "before_change": ("before the plant changed", "#7a5195"),
    "open_cascade": ("open cascade", "#8c613c"),
}
BINS = 1200  # Across the data chart: more than a screen or a printer resolves.
PATH_POINTS = 3000  # In the valve chart. More only blacken it.

_STYLE = {
    "font.size": 9,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e9ed",
    "legend.frameon": False,
    "svg.hashsalt": "vrft-agent",  # the same verdict gives the same page
}


@contextmanager
def _figure(width: float, height: float) -> Iterator[Figure]:
    with style.context(["default", _STYLE]):
        yield Figure((width, height), layout="constrained")


def _address(figure: Figure) -> str:
    """The figure as a `data:` address. In an image of its own, its ids and styles cannot clash with another's."""
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def response_chart(curves: Curves, signal: Literal["setpoint", "load"], new: str = "proposed") -> str:
    """The measurement, and below it the output, which a stored verdict may lack."""
    end = time_of_interest(curves, signal)
    unit, length = time_unit(end)
    named = ("running", curves.old, ORANGE, "--"), (new, curves.new, BLUE, "-")
    with_output = any(responses and responses.load_output for _, responses, *_ in named)
    with _figure(4.6, 2.8) as figure:
        ratios = (5, 3)[: 1 + with_output]
        axes, *lower = figure.subplots(len(ratios), sharex=True, height_ratios=ratios, squeeze=False)[:, 0]
        axes.axhline(1 if signal == "setpoint" else 0, color=GREY, linewidth=0.8)
        for name, responses, colour, line in named:
            if responses:
                band, time = getattr(responses, signal), np.array(responses.time) / length
                axes.fill_between(time, band.low, band.high, color=colour, alpha=0.18, linewidth=0)
                axes.plot(time, band.value, line, color=colour, linewidth=1.6, label=name)
                for panel in lower:
                    panel.plot([0, *time], [0, *getattr(responses, f"{signal}_output")], line, color=colour)
                    panel.set(ylabel="output")
        axes.set(xlim=(-0.01 * end / length, end / length), ylabel="measurement")
        (axes, *lower)[-1].set(xlabel=f"time ({unit})")
        axes.legend()
        figure.align_ylabels()
        return _address(figure)


def nyquist_chart(nyquist: Nyquist, peak_sensitivity: float | None) -> str:
    centres, diameters = np.column_stack([nyquist.real, nyquist.imag]), 2 * np.array(nyquist.radius)
    near = np.hypot(*centres.T) - diameters / 2 < 3
    with _figure(4.6, 3.4) as figure:
        axes = figure.subplots()
        discs = diameters[near]
        band = EllipseCollection(discs, discs, 0, units="xy", offsets=centres[near], offset_transform=axes.transData)
        band.set(facecolor=PALE_BLUE, edgecolor=PALE_BLUE, zorder=0)
        axes.add_collection(band, autolim=False)
        axes.add_patch(Circle((0, 0), 1, fill=False, color=GREY, linestyle=":"))
        handles = [*axes.plot(*centres.T, color=BLUE, linewidth=1.6, label="loop gain")]
        if peak_sensitivity:
            axes.add_patch(Circle((-1, 0), 1 / peak_sensitivity, fill=False, color=RED, linestyle="--", linewidth=0.8))
        handles += axes.plot([-1], [0], "+", color=RED, markersize=10, markeredgewidth=1.8, label="critical point")
        axes.set(xlim=(-2.1, 1.3), ylim=(-1.4, 0.9), xlabel="real", ylabel="imaginary", aspect="equal")
        figure.legend(
            handles=[*handles, Patch(color=PALE_BLUE, label="uncertainty")], loc="outside upper center", ncols=3
        )
        return _address(figure)


def data_chart(data: LoopData, verdict: Verdict, loads: Mapping[int, Array], last_batch: float | None = None) -> str:
    """`loads` are drawn under their numbers. `last_batch` is the seconds at the end of the data to mark as such."""
    masks, sample_time = verdict.masks, verdict.sample_time
    unit, length = time_unit(len(data) * sample_time)
    step, trusted = sample_time / length, ~masked_rows(masks, len(data), "spike", "missing")
    with _figure(9.4, 4.0 + 0.9 * len(loads)) as figure:
        panels = figure.subplots(2 + len(loads), 1, sharex=True, height_ratios=(3, 2, *[1.2] * len(loads)))
        top, middle, *lower = panels
        signals = [
            (top, data.y, "measurement y", BLUE),
            (top, data.r, "setpoint r", INK),
            (middle, data.u, "output u", GREEN),
        ]
        handles: list[object] = []
        for axes, values, name, colour in signals:
            if values is not None:
                handles += _trend(axes, values, step, colour, name)
        for axes, (number, values) in zip(lower, loads.items(), strict=True):
            _trend(axes, values, step, PURPLE)
            _fit_range(axes, [_without_outliers(values)])
            axes.set(ylabel=f"load {number}")
        marks = [
            axes.axvline(each.row * step, color=RED, linestyle="--", linewidth=0.9, label="load step")
            for each in verdict.load_steps
            for axes in (top, middle)
        ]
        handles += marks[:1]
        if last_batch:
            start = len(data) * step - last_batch / length
            lines = [axes.axvline(start, color=INK, linestyle=":", label="last batch begins") for axes in panels]
            handles.append(lines[0])
        _fit_range(top, [values[trusted] for values in (data.y, data.r) if values is not None])
        _fit_range(middle, [data.u[trusted]])
        for cause, (name, colour) in MASKS.items():
            shaded = masked_rows(masks, len(data), cause) | (cause == "manual") & manual_rows(data)
            if spans := _spans(shaded, step):
                handles.append(Patch(color=colour, alpha=0.3, label=name))
                for axes in panels:
                    across = axes.get_xaxis_transform()
                    axes.broken_barh(spans, (0, 1), transform=across, color=colour, alpha=0.3, linewidth=0.6)
        top.set(ylabel="y" if data.r is None else "r and y")
        middle.set(ylabel="u")
        panels[-1].set(xlim=(0, len(data) * step), xlabel=f"time in the data ({unit})")
        figure.align_ylabels()
        figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 6))
        return _address(figure)


def _trend(axes: Axes, values: Array, step: float, colour: str, name: str = "") -> list[Line2D]:
    rows, points = thin(np.where(np.abs(values) < LARGEST_VALUE, values, np.nan))
    return axes.plot(rows * step, points, color=colour, linewidth=0.8, label=name)


def _without_outliers(values: Array) -> Array:
    """No mask marks a load's sentinels. They lie many times further out than nearly all of its values."""
    values = values[np.abs(values) < LARGEST_VALUE]
    low, high = np.quantile(values, [0.01, 0.99]) if len(values) else (0, 0)
    return values[np.abs(values - (low + high) / 2) <= 5 * (high - low)]


def valve_chart(data: LoopData, masks: tuple[Mask, ...], valve: Valve) -> str:
    """y against u, coloured by the way that u moves, above a bar as long as the band."""
    good = (np.abs(data.u) < LARGEST_VALUE) & (np.abs(data.y) < LARGEST_VALUE)
    good &= ~masked_rows(masks, len(data), "spike", "frozen")
    u, y = (np.where(good, values, np.nan)[:: len(data) // PATH_POINTS + 1] for values in (data.u, data.y))
    # Noise turns u all the time. Seen through some backlash, it turns only when it means to.
    moves = np.diff(position(held(u), replace(valve, band=valve.band / 5, jump=0.0)), prepend=np.nan)
    rising = held(np.where(moves == 0, np.nan, moves)) > 0
    with _figure(4.6, 3.4) as figure:
        axes = figure.subplots()
        for rows, name, colour, line in ((rising, "u rising", BLUE, "-"), (~rising, "u falling", ORANGE, "--")):
            joined = rows | np.roll(rows, -1)
            axes.plot(np.where(joined, u, np.nan), y, line, color=colour, linewidth=0.7, label=name)
        (left, right), (low, high) = axes.get_xlim(), axes.get_ylim()
        ends = (left + right) / 2 + valve.band * np.array([-0.5, 0.5])
        axes.plot(ends, np.full(2, low - 0.03 * (high - low)), "|-", color=INK, linewidth=1.6, label="band")
        axes.set(xlabel="output u", ylabel="measurement y")
        figure.legend(loc="outside upper center", ncols=3)
        return _address(figure)


def gain_chart(curve: GainCurve) -> str:
    with _figure(4.6, 2.4) as figure:
        axes = figure.subplots()
        axes.plot(curve.level, 100 * np.array(curve.gain), color=BLUE, linewidth=1.6)
        name = "output u" if curve.signal == "u" else "measurement y"
        axes.set(xlabel=name, ylabel="gain (% of its highest)", ylim=(0, 105))
        return _address(figure)


def plan_chart(plan: Plan) -> str:
    """Without a preview, only the reach of the measurement and the output is shaded."""
    unit, length = time_unit(plan.duration)
    times = np.array([0.0, *(move.at for move in plan.moves), plan.duration]) / length
    offsets = [0.0, *(move.offset for move in plan.moves), 0.0]
    with _figure(9.4, 3.6) as figure:
        top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
        handles: list[object] = [*top.step(times, offsets, where="post", color=INK, linewidth=1.0, label="setpoint r")]
        for axes, swing, key, name, colour in (
            (top, plan.y_swing, "y", "measurement y", BLUE),
            (bottom, plan.u_swing, "u", "output u", GREEN),
        ):
            handles.append(axes.axhspan(-swing, swing, color=colour, alpha=0.1, linewidth=0, label=f"reach of {key}"))
            if plan.preview:
                time = np.array(plan.preview.time) / length
                handles += axes.plot(time, getattr(plan.preview, key), color=colour, linewidth=1.2, label=name)
        top.set(ylabel="change in r and y")
        bottom.set(xlim=(-0.01 * times[-1], times[-1]), xlabel=f"time in the test ({unit})", ylabel="change in u")
        figure.legend(handles=handles, loc="outside upper center", ncols=len(handles))
        return _address(figure)


def thin(values: Array) -> tuple[Array, Array]:
    """Row numbers and values to draw: all of them, or each bin's least and greatest, so that no peak is lost."""
    if len(values) <= 2 * BINS:
        return np.arange(len(values), dtype=float), values
    starts = _bin_starts(len(values))
    extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return np.repeat(starts, 2).astype(float), extremes.ravel()


def masked_rows(masks: tuple[Mask, ...], rows: int, *causes: MaskCause) -> Flags:
    flags = np.zeros(rows, bool)
    for mask in masks:
        flags[mask.start : mask.stop] |= mask.cause in causes
    return flags


def manual_rows(data: LoopData) -> Flags:
    return np.zeros(len(data), bool) if data.auto is None else data.auto < 0.5


def _bin_starts(rows: int) -> np.ndarray:
    return np.linspace(0, rows, min(rows, BINS), endpoint=False).astype(int)


def _spans(flags: Flags, step: float) -> list[tuple[float, float]]:
    """The start and length, in time, of each run of bins that hold a flagged row."""
    starts = _bin_starts(len(flags))
    edges = np.append(starts, len(flags)) * step
    return [(edges[a], edges[b] - edges[a]) for a, b in runs(np.logical_or.reduceat(flags, starts))]


def _fit_range(axes: Axes, signals: list[Array]) -> None:
    """Scale to the trusted values, so that one spike or sentinel does not flatten the rest."""
    values = np.concatenate(signals)
    values = values[np.abs(values) < LARGEST_VALUE]
    if len(values) and (spare := 0.08 * np.ptp(values)) > 1e-9 * np.abs(values).max():
        axes.set_ylim(values.min() - spare, values.max() + spare)
