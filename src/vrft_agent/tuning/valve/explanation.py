"""Explains y by one path of the valve, ahead of the plant class and the noise model that the design fits.

With no controller, CTLS is a direct prediction-error fit. The plant is strictly causal, which keeps that valid in
closed loop. One Gauss-Newton step then frees the plant together with the other causes. Every path may draw on the same
ones, so a valve earns nothing by standing in for them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from vrft_agent.tuning.fitting.ctls import Problem, Weight, fir_bank
from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.fitting.plant_fit import fit_plant, refit
from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.noise import WHITE, whitener
from vrft_agent.tuning.numerics.polynomials import delayed
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import Stretch
from vrft_agent.tuning.valve.causes import PRICE, Cause, other_causes, response
from vrft_agent.tuning.valve.regression import FLOOR, convolved, last_moves, orthonormal, past
from vrft_agent.tuning.valve.signals import Signals


class _Direct(Problem):
    floor = FLOOR


@dataclass(frozen=True, eq=False)
class Explanation:
    """`errors` are the prediction errors of the last rows, and `basis` spans what was free to lessen them.

    `unloaded` is y without the loads that were found, and `price` is that of all the parameters.
    """

    path: Array
    fit: Fit
    unloaded: Array
    whitener: Array
    errors: Array
    basis: Array
    price: float

    @property
    def variance(self) -> float:
        return float(np.mean(self.errors**2)) + FLOOR**2

    @property
    def misfit(self) -> float:
        """Minus twice the log-likelihood, and the price."""
        return len(self.errors) * float(np.log(self.variance)) + self.price

    def answer(self, path: Array) -> Array:
        """What the plant makes of that path, unaided by a noise model."""
        return response(self.fit.plant, path)

    def evidence(self, paths: Array) -> Array:
        """How much each path would lower the misfit, to first order in the change of the plant."""
        count, changes = len(self.errors), paths - self.path
        impulse = self.answer(np.eye(1, len(self.path) + 1, 1)[0])[1:]
        effects = convolved(changes - changes[:, :1], convolved(impulse, self.whitener))[:, -count:]
        left = np.sum((self.errors - effects) ** 2, axis=1) - np.sum((effects @ self.basis.T) ** 2, axis=1)
        lowered: Array = count * np.log(self.variance / (left / count + FLOOR**2))
        return lowered


def fitted(path: Array, y: Array, white: Array = WHITE) -> Fit | None:
    """The best plant from this path to y, searched from scratch."""
    return next(iter(fit_plant(_problem(path, y, white, 0))), None)


def carried_over(signals: Signals, path: Array, other: Explanation, thorough: bool = False) -> Explanation:
    """Starting from the plant, the loads and the noise model of another explanation, and on the same rows."""
    skip = len(path) - len(other.errors)
    fit = refit(_problem(path, other.unloaded, other.whitener, skip), other.fit, iterations=8)
    return explain(signals, path, fit or other.fit, skip, thorough)


def explain(signals: Signals, path: Array, fit: Fit, skip: int, thorough: bool = False) -> Explanation:
    """From row `skip` on. The causes and the noise model are estimated in turn, and the best round counts."""
    left, recent = (signals.y - response(fit.plant, path))[skip:], last_moves(signals.u)[:, skip:]
    offsets = np.array([ones := np.ones(len(left)), signal.lfilter(WHITE, fit.plant.den, ones)])
    own = np.vstack([_sensitivities(fit, path)[:, skip:], offsets])
    noise, white = left - solve(offsets @ offsets.T, offsets @ left) @ offsets, fit.problem.weights[0].num
    candidates, chosen, rounds = other_causes(signals, path, fit.plant, skip, thorough), list[Cause](), []
    for _ in range(3):
        target, predictors = convolved(left, white), np.vstack([past(noise), recent])
        causes = np.vstack([*(cause.rows[:, skip:] for cause in chosen), own])
        basis = orthonormal(np.vstack([convolved(causes, white), predictors]))
        chosen, basis = _chosen(candidates, chosen, basis, white, target)
        causes = np.vstack([*(cause.rows[:, skip:] for cause in chosen), own])
        rows = np.vstack([convolved(causes, white), predictors])
        weights = solve(rows @ rows.T, rows @ target, 1e-10)[: len(causes)]
        price = PRICE * len(fit.parameters) + sum(cause.price for cause in chosen)
        errors = target - basis @ target @ basis
        rounds.append(Explanation(path, fit, _unloaded(signals.y, chosen, weights), white, errors, basis, price))
        noise = left - weights @ causes
        white = whitener([noise], FLOOR)
    return min(rounds, key=lambda explanation: explanation.misfit)


def _problem(path: Array, y: Array, white: Array, skip: int) -> Problem:
    return _Direct([Stretch(path, path, y)], None, (Weight(white, WHITE),), skip)


def _chosen(
    candidates: list[Cause], chosen: list[Cause], basis: Array, white: Array, target: Array
) -> tuple[list[Cause], Array]:
    """Adds the best cause to those chosen, and to the basis, for as long as one earns its price."""
    while True:
        # One curve at most: several would make a dead zone, and so a valve.
        curved = any(cause.kind == "curve" for cause in chosen)
        unused = [cause for cause in candidates if cause not in chosen and not (curved and cause.kind == "curve")]
        whitened = (convolved(cause.rows[:, -len(target) :], white) for cause in unused)
        added = [orthonormal(rows - rows @ basis.T @ basis) for rows in whitened]
        errors = target - basis @ target @ basis
        variance = np.mean(errors**2) + FLOOR**2
        gains = np.array([np.sum((rows @ errors) ** 2) / variance for rows in added]) - [each.price for each in unused]
        if not gains.max(initial=0) > 0:
            return chosen, basis
        chosen, basis = [*chosen, unused[gains.argmax()]], np.vstack([basis, added[gains.argmax()]])


def _unloaded(y: Array, chosen: list[Cause], weights: Array) -> Array:
    for cause in chosen:
        own, weights = np.split(weights, [len(cause.rows)])
        y = y - own @ cause.rows if cause.kind == "load" else y
    return y


def _sensitivities(fit: Fit, path: Array) -> Array:
    """How the plant's answer to the path changes with each of its parameters."""
    plant, d_num, d_den = fit.model(fit.parameters)
    late = delayed(path - path[0], plant.delay)[: len(path)]
    rows: Array = signal.lfilter(WHITE, plant.den, fir_bank(d_num, late) - fir_bank(d_den, response(plant, path)))
    return rows
