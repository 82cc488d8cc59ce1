"""Constrained total least squares in linear time.

The matrices in Theorem 1 of Garcia and Bazanella are lower-triangular Toeplitz, so each is a filter. With the plant
that a controller implies, G = A / (B L_F) = q^-d num / den, and C0 = Nc / Dc (zero in open loop):

    w    = Gamma^-1 (B L_F y - A u) = -Dc (den y - q^-d num u) / (den Dc + q^-d num Nc)
    cost = sum_i || F_i w ||^2

That is nonlinear least squares. The offset and initial state of each stretch, and the response to each load,
enter linearly and are projected out (variable projection).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.load_response import LoadResponse, load_columns, load_effects
from vrft_agent.tuning.numerics.noise import WHITE, noise_floor, whitener
from vrft_agent.tuning.numerics.polynomials import (
    dead_time,
    delayed,
    encircles_origin,
    filtered,
    integrates,
    on_circle,
)
from vrft_agent.tuning.terms.controller import TransferFunction
from vrft_agent.tuning.terms.data import Array, Spectrum
from vrft_agent.tuning.terms.stretch import Stretch

# Roots this far outside the unit circle pass, so that an integrating plant can be fitted in open loop.
_ROOT_TOLERANCE = 1e-3
# Keeps decaying impulse responses out of the subnormal numbers, where processors are many times slower.
_SUBNORMAL_GUARD = 1e-60
# Further initial states belong to a dead time, and are gone once it has passed.
_MAX_STATES = 8
_NO_SLOPES = np.empty((0, 1))


@dataclass(frozen=True, eq=False)
class Plant:
    """q^-delay num / den."""

    delay: int
    num: Array
    den: Array

    @cached_property
    def den_response(self) -> Spectrum:
        return on_circle(self.den)

    @cached_property
    def response(self) -> Spectrum:
        return np.asarray(dead_time(self.delay) * on_circle(self.num) / self.den_response)

    def characteristic(self, num: Array, den: Array) -> Array:
        """The characteristic polynomial of the loop with the controller `num / den`."""
        own, fed_back = np.convolve(self.den, den), np.convolve(self.num, num)
        total = np.zeros(max(len(own), self.delay + len(fed_back)))
        total[: len(own)] = own
        total[self.delay : self.delay + len(fed_back)] += fed_back
        return total


# From parameters to the implied plant, and the derivatives of its num and den, one row for each parameter.
Model = Callable[[Array], tuple[Plant, Array, Array]]


@dataclass(frozen=True, eq=False)
class Weight:
    """The filters F_i that are `num / den` delayed by each of `shifts`."""

    num: Array
    den: Array
    shifts: Sequence[int] = (0,)

    def apply(self, x: Array) -> Array:
        return filtered(self.num, self.den, x)

    def without(self, head: Array, passed: Array) -> Array:
        """What the filter gives if it starts after the `head` of a signal, from what it gives for the whole signal."""
        rest = passed[len(head) :].copy()
        if len(head):
            memory = min(len(self.num), len(rest)) if len(self.den) == 1 else len(rest)
            rest[:memory] -= self.apply(np.concatenate([head, np.zeros(memory)]))[len(head) :]
        return rest

    def rows(self, columns: Array) -> Array:
        """Weight signals that have passed the filter. A shifted copy differs only in losing its last samples."""
        if tuple(self.shifts) == (0,):
            return columns
        copies = np.zeros(columns.shape[-1])
        for shift in self.shifts:
            copies[: max(len(copies) - shift, 0)] += 1
        return columns * np.sqrt(copies)


class _Signals:
    """A stretch's Dc u and Dc y, and those and an impulse through each weight.

    Filters commute, so the weights, which may be long, are applied once and not for every plant.
    """

    def __init__(self, u: Array, y: Array, at_rest: bool, loads: Array, problem: "Problem") -> None:
        self.u, self.y, self.at_rest, self.skip = u, y, at_rest, 0 if at_rest else problem.skip
        self.loads = loads if problem.loads else loads[:0]
        self.feedback, self.weights = problem.feedback, problem.weights
        self.offset_shows = not integrates(self.feedback[1])
        self.impulse = np.eye(1, len(y) - self.skip)[0]
        self.passed = [(k, k.apply(u), k.apply(y), k.apply(self.impulse) + _SUBNORMAL_GUARD) for k in self.weights]

    @cached_property
    def load_columns(self) -> Array:
        passed = (np.array([k.apply(load) for load in self.loads]) for k in self.weights)
        return _interleave(self.weights, [load_columns(loads)[:, self.skip :] for loads in passed])

    @cached_property
    def load_gram(self) -> Array:
        return self.load_columns @ self.load_columns.T


class _Part:
    """One stretch's share of a residual. Most are only asked for their cost, so the rest waits until it is needed."""

    def __init__(self, signals: _Signals, plant: Plant, gamma: Array) -> None:
        self.signals, self._plant, self._gamma = signals, plant, gamma
        head, weights = self._error(signals.u[: signals.skip], signals.y[: signals.skip]), signals.weights
        self._passed = [self._inverted(k.without(head, self._error(u, y))) for k, u, y, _ in signals.passed]
        if not signals.at_rest:
            self._free = [self._free_responses(impulse) for *_, impulse in signals.passed]
            self._state_regressors = _interleave(weights, self._free)
            self._gram = self._state_regressors @ self._state_regressors.T
            self._state = np.zeros(len(self._gram))
            self._move_state(_interleave(weights, self._passed))
        self.weighted = _interleave(weights, self._passed)

    def _move_state(self, to_explain: Array) -> None:
        change = solve(self._gram, self._state_regressors @ to_explain)
        self._state = self._state + change
        self._passed = [w - change @ rows for w, rows in zip(self._passed, self._free, strict=True)]

    def apart_from_state(self, rows: Array) -> Array:
        if self.signals.at_rest:
            return rows
        return np.asarray(rows - solve(self._gram, self._state_regressors @ rows.T).T @ self._state_regressors)

    def load_gram(self) -> Array:
        """Of the loads' columns, apart from the state."""
        if self.signals.at_rest:
            return self.signals.load_gram
        overlap = self._state_regressors @ self.signals.load_columns.T
        return self.signals.load_gram - overlap.T @ solve(self._gram, overlap)

    def take_out_loads(self, weights: Array) -> None:
        """From `weighted`. They stay in w, which is all that the loop feeds back."""
        effect = weights @ self.signals.load_columns
        if not self.signals.at_rest:
            self._move_state(-effect)
        self.weighted = _interleave(self.signals.weights, self._passed) - effect

    def noise(self, of_loads: Array) -> Array:
        signals = self.signals
        w = self._inverted(self._error(signals.u, signals.y)[signals.skip :])
        w -= load_effects(signals.loads, of_loads).sum(axis=0)[signals.skip :]
        return w if signals.at_rest else w - self._state @ self._free_responses(signals.impulse + _SUBNORMAL_GUARD)

    def jacobian(self, d_num: Array, d_den: Array) -> Array:
        signals, blocks = self.signals, []
        (num, den), head_u, head_y = signals.feedback, self._late(signals.u[: signals.skip]), signals.y[: signals.skip]
        for (k, u, y, _), w in zip(signals.passed, self._passed, strict=True):
            clean_y = self._inverted(k.without(head_y, y) - filtered(den, WHITE, w))
            clean_u = self._inverted(k.without(head_u, self._late(u)) + self._late(filtered(num, WHITE, w)))
            blocks.append(fir_bank(d_den, clean_y) - fir_bank(d_num, clean_u))
        return self.apart_from_state(_interleave(signals.weights, blocks))

    def _late(self, x: Array) -> Array:
        return delayed(x, self._plant.delay)[: len(x)]

    def _error(self, u: Array, y: Array) -> Array:
        if not len(y):
            return y
        return filtered(self._plant.den, WHITE, y) - filtered(self._plant.num, WHITE, self._late(u))

    def _inverted(self, x: Array) -> Array:
        return filtered(WHITE, self._gamma, x)

    def _free_responses(self, impulse: Array) -> Array:
        """What an unknown state and offset can add to w."""
        plant, signals = self._plant, self.signals
        states = min(max(len(plant.den) + len(signals.feedback[1]) - 2, len(plant.num) - 1, 1), _MAX_STATES)
        rows = np.empty((states + signals.offset_shows, len(impulse)))
        rows[0] = self._inverted(impulse)
        rows[1:, 0] = rows[0, 0]
        for row in range(1, states):
            np.subtract(rows[row - 1, 1:], rows[row - 1, :-1], out=rows[row, 1:])
        if signals.offset_shows:
            rows[-1] = np.cumsum(rows[0])
        return rows


class Residual:
    """`weighted` is F w over all stretches, less the loads' response, which has the weights `of_loads`."""

    def __init__(self, parts: Sequence[_Part], d_num: Array, d_den: Array, loads: LoadResponse | None) -> None:
        self._parts, self._slopes, self.of_loads = parts, (d_num, d_den), np.empty(0)
        if loads:
            self._load_gram = np.sum([part.load_gram() for part in parts], axis=0) + np.diag(loads.ridge)
            self.of_loads = self._by_loads([part.weighted for part in parts])
            for part in parts:
                part.take_out_loads(self.of_loads)
        self.weighted = _joined([part.weighted for part in parts])

    def _by_loads(self, blocks: list[Array]) -> Array:
        overlaps = [part.signals.load_columns @ rows.T for part, rows in zip(self._parts, blocks, strict=True)]
        return solve(self._load_gram, np.sum(overlaps, axis=0)).T

    @cached_property
    def noise(self) -> list[Array]:
        """w for each stretch, without the loads."""
        return [part.noise(self.of_loads) for part in self._parts]

    @cached_property
    def jacobian(self) -> Array:
        """The derivative of `weighted`, one row for each parameter."""
        blocks = [part.jacobian(*self._slopes) for part in self._parts]
        if len(self.of_loads):
            weights = self._by_loads(blocks)
            for part, block in zip(self._parts, blocks, strict=True):
                block -= part.apart_from_state(weights @ part.signals.load_columns)
        return _joined(blocks)

    @cached_property
    def normal_equations(self) -> tuple[Array, Array]:
        return self.jacobian @ self.jacobian.T, self.jacobian @ self.weighted

    @cached_property
    def cost(self) -> float:
        return float(self.weighted @ self.weighted)


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, C0 (None in open loop) and the weighting.

    The first `skip` samples of a stretch that is not at rest only fill the delay line. `loads` is a first estimate of
    the response to the stretches' loads, with its prior. Without it they are ignored.
    """

    stretches: Sequence[Stretch]
    controller: TransferFunction | None
    weights: Sequence[Weight] = (Weight(WHITE, WHITE),)
    skip: int = 0
    loads: LoadResponse | None = None

    @cached_property
    def feedback(self) -> tuple[Array, Array]:
        if self.controller is None:
            return np.zeros(1), np.ones(1)
        return np.array(self.controller.num), np.array(self.controller.den)

    @property
    def used(self) -> list[Stretch]:
        return [stretch for stretch in self.stretches if len(stretch) > 2 * self.skip]

    @property
    def rows(self) -> Array:
        """The row of the log for each sample of the residual."""
        return np.concatenate(
            [s.start + s.step * np.arange(0.0 if s.at_rest else self.skip, len(s)) for s in self.used]
        )

    @cached_property
    def signals(self) -> list[tuple[Array, Array, bool]]:
        """Dc u, Dc y, and whether the stretch starts at rest."""
        centred = [stretch.centred() for stretch in self.used]
        den = self.feedback[1]
        return [(filtered(den, WHITE, s.u), filtered(den, WHITE, s.y), s.at_rest) for s in centred]

    @cached_property
    def unloaded_signals(self) -> list[tuple[Array, Array]]:
        """Dc u and Dc y as they would have been without the loads, by the first estimate."""
        (num, den), pairs = self.feedback, []
        for (u, y, _), stretch in zip(self.signals, self.used, strict=True):
            effect = load_effects(stretch.channels, self.loads.weights).sum(axis=0) if self.loads else 0 * y
            pairs.append((u + filtered(num, WHITE, effect), y - filtered(den, WHITE, effect)))
        return pairs

    @cached_property
    def floor(self) -> float:
        return noise_floor(self.stretches)

    def whitened(self, residual: Residual) -> "Problem":
        """The same problem, weighted by the filter that makes this residual white."""
        return replace(self, weights=(Weight(whitener(residual.noise, self.floor), WHITE),))

    def admits(self, plant: Plant) -> bool:
        """Whether Gamma has a stable inverse, as it must: C0 is known to stabilise the real plant."""
        gamma = plant.characteristic(*self.feedback)
        return not encircles_origin(on_circle(gamma * np.sign(gamma[0]), 1 - _ROOT_TOLERANCE))

    def residual(self, plant: Plant, d_num: Array = _NO_SLOPES, d_den: Array = _NO_SLOPES) -> Residual:
        gamma = plant.characteristic(*self.feedback)
        return Residual([_Part(signals, plant, gamma) for signals in self._weighted_signals], d_num, d_den, self.loads)

    @cached_property
    def _weighted_signals(self) -> list[_Signals]:
        return [_Signals(*signals, s.channels, self) for signals, s in zip(self.signals, self.used, strict=True)]


def cost(problem: Problem, plant: Plant) -> float:
    """The CTLS cost of an implied plant; infinite where C0 would not stabilise it."""
    if not problem.admits(plant):
        return np.inf
    return float(np.nan_to_num(problem.residual(plant).cost, nan=np.inf))


def fir_bank(filters: Array, x: Array) -> Array:
    """`x` through each row of `filters`."""
    lagged = np.zeros((filters.shape[1], len(x)))
    for lag in range(min(filters.shape[1], len(x))):
        lagged[lag, lag:] = x[: len(x) - lag]
    return filters @ lagged


def _joined(blocks: list[Array]) -> Array:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)


def _interleave(weights: Sequence[Weight], passed: list[Array]) -> Array:
    """Join the rows of several weights so that they stay in order of time."""
    blocks = [k.rows(block) for k, block in zip(weights, passed, strict=True)]
    return blocks[0] if len(blocks) == 1 else np.stack(blocks, axis=-1).reshape(*blocks[0].shape[:-1], -1)
