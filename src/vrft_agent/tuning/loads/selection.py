"""Which of the other signals are loads, by forward selection in an ARX model of y (Granger causality).

A signal that follows the loop is no load: it would explain y away. It gives itself away because the loop's own moves
and noise show up in it later.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.noise import noise_floor, past_averages, spread, travel
from vrft_agent.tuning.screening import sensor_faults
from vrft_agent.tuning.screening.rows import finite
from vrft_agent.tuning.screening.screen import Screened
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import Array, Flags
from vrft_agent.tuning.terms.load import Load, Rejection
from vrft_agent.tuning.terms.stretch import MIN_STRETCH, Stretch

# Each load costs the estimates time and freedom.
_MAX_LOADS = 4
# A signal's past is its means between these lags, which serves every time scale. None passes this share of the rows.
_LAGS, _REACH = np.array([1, 2, 3, 5, 8, 13, 21, 34, 55, 90, 145, 235, 380]), 1 / 12
# Rows are averaged down toward this number, while the integral time keeps this many.
_ENOUGH_ROWS, _ROWS_PER_INTEGRAL_TIME = 3000, 12
# How rarely chance may pass for cause: for a load, of which there are many candidates, and for following the loop.
_ACTS, _FOLLOWS = 1e-6, 1e-3
# A load that removes a smaller share of what cannot be predicted of y may as well be noise.
_LEAST_GAIN = 0.015
# A signal jumps where it strays by this many standard deviations, and this share of its range.
_JUMP, _FINEST, _REWEIGHTINGS = 3.0, 1e-3, 4
# Of its answer to the loop, this many times what chance would give is taken to be chance. Chance gets so many tries.
_SHRINKAGE, _SURROGATES = 3.0, 16
# A signal is no use with more than this share of it missing, since each gap hides its moves.
_MOST_MISSING = 0.05
# Whether another loop answers at all shows with up to this share missing.
_MOST_UNSEEN = 0.5
_ROUNDING = 1e-10
# A move is passed over for twice this many rows.
_AFTER_MOVE = 34
# A signal is tied to the excitation if the two make all their moves within this many rows of each other. A move passes
# this share of the largest.
_TIED_ROWS, _TIED_SHARE = 13, 0.3


def select_loads(screened: Screened, candidates: Mapping[str, Array]) -> list[Load]:
    """An answer for each candidate. The used ones come first, the strongest ahead."""
    if not candidates:
        return []
    table = _Table(screened.stretches, _factor(screened))
    signals = {name: table.sampled(_cleaned(values)) for name, values in candidates.items()}
    moving = {name: parts for name, parts in signals.items() if any(map(np.ptp, parts))}
    rejected: dict[str, Rejection] = {name: "with_setpoint" for name in moving if table.is_tied_to(moving[name])}
    rejected |= {name: "gaps" for name, values in candidates.items() if table.missing(values) > _MOST_MISSING}
    used: list[str] = []
    while len(used) < _MAX_LOADS:
        free = {name: parts for name, parts in moving.items() if name not in rejected and name not in used}
        for name in table.by_effect(free, [moving[name] for name in used]):
            if not table.is_followed_by(moving[name], [moving[other] for other in used]):
                used.append(name)
                break
            rejected[name] = "follows_loop"
        else:
            break
        # Large loads hide the loop's own moves in a signal that follows it, until they are allowed for.
        for name in used[:-1]:
            if table.is_followed_by(moving[name], [moving[other] for other in used if other != name]):
                used.remove(name)
                rejected[name] = "follows_loop"
    left = [Load(name, False, rejected.get(name, "no_effect")) for name in candidates if name not in used]
    return [*(Load(name, True) for name in used), *left]


def answering(screened: Screened, loops: Mapping[str, tuple[Array, Array]]) -> dict[str, float]:
    """How much this loop's moves upset others, each a setpoint and a measurement: the most first, and 0 for not at all.

    A loop is left out if too much of its measurement is missing to tell.
    """
    if not (loops and any(np.ptp(s.excitation) for s in screened.stretches)):
        return {}
    table = _Table(screened.stretches, _factor(screened))
    known = {name: pair for name, pair in loops.items() if table.missing(pair[1]) <= _MOST_UNSEEN}
    gains = {name: table.answer_of(*(table.sampled(_cleaned(x)) for x in pair)) for name, pair in known.items()}
    return dict(sorted(gains.items(), key=lambda pair: -pair[1]))


def with_loads(screened: Screened, candidates: Mapping[str, Array], loads: Sequence[Load]) -> Screened:
    """With the used ones, each less its own answer to the loop's moves.

    A neighbour may answer too faintly for that to be proven. What it then gives back belongs to the plant, which
    would otherwise be seen as if the neighbour were held still. That holds only where it adds to the plant's gain:
    an answer that may be chance must not make the plant look milder.
    """
    used, stretches = np.array([_cleaned(candidates[load.name]) for load in loads if load.used]), screened.stretches
    if not len(used):
        return screened
    lags = np.r_[1, _LAGS[1:-3] * _factor(screened)].tolist()
    causes = [past_averages(_moves(s.excitation), lags) for s in stretches]
    moves = np.hstack([_moves(used[:, s.rows]) for s in stretches])
    answers = np.array([_answer(np.hstack(causes), row) for row in moves])
    inputs = np.vstack([np.hstack(causes), *(past_averages(row, lags) for row in moves)])
    effects = _Model(inputs, np.hstack([_moves(s.y) for s in stretches])).gains.reshape(1 + len(used), -1)
    of_excitation, *of_loads = _directions(effects)
    answers[_directions(answers) * of_loads != of_excitation] = 0
    own = [used[:, s.rows] - np.cumsum(answers @ past, axis=1) for s, past in zip(stretches, causes, strict=True)]
    return replace(
        screened, stretches=[replace(s, loads=x, measured=True) for s, x in zip(stretches, own, strict=True)]
    )


def _moves(x: Array) -> Array:
    return np.diff(x, prepend=x[..., :1])


def _directions(impulses: Array) -> Array:
    """For each row, the sign of its step response where that is largest."""
    steps = np.cumsum(impulses, axis=1)
    return np.asarray(np.sign(steps.max(axis=1) + steps.min(axis=1)))


def _answer(causes: Array, moves: Array) -> Array:
    """How a signal's `moves` follow the `causes`. James-Stein shrinkage takes off what chance would give.

    Chance is what the same fit finds with the causes shifted in time (surrogate data). It is judged on the answer to a
    step, since that is what the plant is then credited with.
    """
    gains = _past_jumps(causes, moves)
    shifts = np.linspace(0, len(moves), _SURROGATES + 2, dtype=int)[1:-1]
    chance = [_past_jumps(np.roll(causes, shift, axis=1), moves - gains @ causes) for shift in shifts]
    variances = np.mean(np.cumsum(chance, axis=1) ** 2, axis=0) + np.finfo(float).tiny
    strength = float(np.mean(np.cumsum(gains) ** 2 / variances))
    return np.asarray(gains * (1 - _SHRINKAGE / max(strength, _SHRINKAGE)))


def _past_jumps(causes: Array, moves: Array) -> Array:
    """Reweighted least squares, which passes over a signal's own jumps."""
    weights = np.ones(len(moves))
    for _ in range(_REWEIGHTINGS):
        model = _Model(weights * causes, weights * moves)
        left = model.residual / weights
        weights = 1 / (1 + (left / (_JUMP * spread(left) + _FINEST * np.ptp(moves))) ** 2)
    return model.gains


def _cleaned(values: Array) -> Array:
    values = finite(values)
    return sensor_faults.held(np.where(sensor_faults.sentinels(values) | sensor_faults.spikes(values), np.nan, values))


def _factor(screened: Screened) -> int:
    lengths, nominal = list(map(len, screened.stretches)), screened.nominal_controller
    slowness = nominal.ti / screened.rate.sample_time / _ROWS_PER_INTEGRAL_TIME if isinstance(nominal, Pid) else np.inf
    return max(int(min(sum(lengths) / _ENOUGH_ROWS, slowness, max(lengths) / MIN_STRETCH)), 1)


class _Model:
    """Least squares of `target` on `causes`, to which further causes can be offered."""

    def __init__(self, causes: Array, target: Array, floor: float = 0.0) -> None:
        self._causes, self._gram, self._floor = causes, causes @ causes.T, floor
        self.gains = solve(self._gram, causes @ target)
        self.residual = target - self.gains @ causes

    def unexplained(self, x: Array) -> Array:
        return np.asarray(x - solve(self._gram, self._causes @ x.T).T @ self._causes)

    def gain_from(self, causes: Array) -> float:
        """The logarithm of the factor by which they cut the residual's variance: Geweke's measure of causality."""
        overlap, pull = self._causes @ causes.T, causes @ self.residual
        gram = causes @ causes.T
        # What the model holds already leaves only rounding, which the damping keeps from passing for a cause.
        fresh = gram * (1 + _ROUNDING * np.eye(len(gram))) - overlap.T @ solve(self._gram, overlap)
        energy = self.residual @ self.residual + len(self.residual) * self._floor**2
        return float(-np.log(np.maximum(1 - pull @ solve(fresh, pull) / energy, np.finfo(float).eps)))

    def chance_of(self, causes: Array) -> float:
        """That they are no causes, by a score test with White's variance, which a few coincidences cannot pass."""
        scores = self.unexplained(causes) * self.residual
        total = scores.sum(axis=1)
        return float(special.chdtrc(len(total), total @ solve(scores @ scores.T, total)))


class _Table:
    """The stretches side by side, as means of `factor` rows. Signals are given as one part for each."""

    def __init__(self, stretches: Sequence[Stretch], factor: int) -> None:
        self._stretches, self._factor = [s for s in stretches if len(s) >= factor * MIN_STRETCH], factor
        coarse = [stretch.decimated(factor) for stretch in self._stretches]
        self.lags = _LAGS[max(_REACH * sum(map(len, coarse)), _LAGS[2]) >= _LAGS].tolist()
        self.y, self.floor = _joined([s.y for s in coarse]), noise_floor(coarse)
        self._excitation = [s.excitation for s in coarse]
        self._levels = np.array([_joined(self._excitation), _joined([s.u for s in coarse]), self.y])
        self._of_excitation = self.past(self._excitation)
        self.of_loop = np.vstack([self._of_excitation, self.past([s.y for s in coarse])])

    def sampled(self, values: Array) -> list[Array]:
        parts = (values[s.rows][: len(s) // self._factor * self._factor] for s in self._stretches)
        return [part.reshape(-1, self._factor).mean(axis=1) for part in parts]

    def missing(self, values: Array) -> float:
        """The share of the rows that lie in gaps of three or more."""
        lost = np.concatenate(self.sampled(np.isnan(finite(values)).astype(float))) == 1
        return float(ndimage.binary_opening(lost, np.ones(3)).mean())

    def past(self, parts: Sequence[Array]) -> Array:
        return _joined([past_averages(x - x[0], self.lags) for x in parts])

    @cached_property
    def _alone(self) -> _Model:
        return _Model(self.of_loop, self.y, self.floor)

    @cached_property
    def calm(self) -> Array:
        """Weights that pass over the time after each of the loop's own moves.

        So coarse a model misses those, and any signal that moved at about the same times would seem to help it.
        """
        moved = np.concatenate([np.pad(travel(x, _AFTER_MOVE), (_AFTER_MOVE, 0))[: len(x)] for x in self._excitation])
        return np.asarray(1 / np.hypot(1, moved / (np.median(moved) + spread(self._alone.residual) + self.floor)))

    def by_effect(self, signals: Mapping[str, Sequence[Array]], loads: Sequence[Sequence[Array]]) -> list[str]:
        """Those that help to predict y beyond what the `loads` do, the best first."""
        weights = self.calm
        model = _Model(weights * np.vstack([self.of_loop, *map(self.past, loads)]), weights * self.y, self.floor)
        gains = {name: model.gain_from(weights * self.past(parts)) for name, parts in signals.items()}
        rows = np.sum(weights**2) ** 2 / np.sum(weights**4)
        least = max(special.chdtri(len(self.lags) - 1, _ACTS) / rows, _LEAST_GAIN)
        return sorted((name for name, gain in gains.items() if gain > least), key=lambda name: -gains[name])

    def is_followed_by(self, parts: Sequence[Array], loads: Sequence[Sequence[Array]]) -> bool:
        """It answers the excitation, or the loop tells more of its future than it does of the loop's.

        The second is a comparison because y also tells a little about a real load whose sensor is noisy.
        """
        past = self.past(parts)
        own = _Model(np.vstack([past, *map(self.past, loads)]), _joined(parts))
        if own.chance_of(self._of_excitation) < _FOLLOWS:
            return True
        return own.chance_of(self.of_loop) < _FOLLOWS and own.gain_from(self.of_loop) > self._alone.gain_from(past)

    def answer_of(self, setpoint: Sequence[Array], measurement: Sequence[Array]) -> float:
        """Geweke's measure of the excitation's effect on another loop, or 0 if that could be chance."""
        own = _Model(np.vstack([self.past(measurement), self.past(setpoint)]), _joined(measurement))
        return own.gain_from(self._of_excitation) if own.chance_of(self._of_excitation) < _FOLLOWS else 0.0

    def is_tied_to(self, parts: Sequence[Array]) -> bool:
        """Its effect could then not show. An exact copy is only the setpoint under another name, and is not tied."""
        like_excitation, *like_loop = np.abs(np.corrcoef(_joined(parts), self._levels)[0, 1:])
        if not max(like_loop) < like_excitation < 1 - _ACTS:
            return False

        def moves(signal: Sequence[Array], rows: int) -> Flags:
            covered = np.concatenate([travel(ndimage.median_filter(part, _TIED_ROWS), rows) for part in signal])
            return np.asarray(covered > _TIED_SHARE * covered.max())

        pairs = (self._excitation, parts), (parts, self._excitation)
        matched = all(moves(other, 2 * _TIED_ROWS)[moves(one, _TIED_ROWS)].all() for one, other in pairs)
        return matched and bool(moves(parts, 2 * _TIED_ROWS).mean() < 1 - _TIED_SHARE)


def _joined(parts: Sequence[Array]) -> Array:
    """Each about its own mean."""
    return np.concatenate([part - part.mean(axis=-1, keepdims=True) for part in parts], axis=-1)
