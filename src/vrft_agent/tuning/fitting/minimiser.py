"""Minimises the CTLS cost by Levenberg-Marquardt, and says how sure the result is."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrft_agent.tuning.fitting.ctls import Model, Plant, Problem, Residual
from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.noise import innovation_variance
from vrft_agent.tuning.terms.data import Array

# Iteration stops once a step gains less than this many noise variances, far below what the data can tell apart.
_NEGLIGIBLE_GAIN = 0.02
_MAX_DAMPING = 1e4


@dataclass(frozen=True, eq=False)
class Fit:
    problem: Problem
    model: Model
    parameters: Array
    residual: Residual

    @cached_property
    def plant(self) -> Plant:
        return self.model(self.parameters)[0]

    def nudged(self, change: Array) -> Plant:
        """The plant, to first order, after a small change of the parameters."""
        plant, d_num, d_den = self.model(self.parameters)
        return Plant(plant.delay, plant.num + change @ d_num, plant.den + change @ d_den)

    @cached_property
    def axes(self) -> Array:
        """Changes of the parameters by one standard error, one a row, that are independent of each other."""
        errors = np.sqrt(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / errors / errors[:, None])
        return np.asarray((errors[:, None] * vectors * np.sqrt(np.maximum(values, 0))).T)

    @property
    def variance(self) -> float:
        """Of the weighted residual."""
        return self.residual.cost / len(self.residual.weighted) + self.problem.floor**2

    @property
    def misfit(self) -> float:
        """Minus twice the log-likelihood, up to a constant."""
        return len(self.residual.weighted) * float(np.log(self.variance))

    @cached_property
    def covariance(self) -> Array:
        """Of the parameters. Right when the weighted residual is white."""
        jacobian = self.residual.jacobian
        inverse = solve(jacobian @ jacobian.T, np.eye(len(jacobian)))
        leverage = np.maximum(np.sum(jacobian * (inverse @ jacobian), axis=0), 0)
        return innovation_variance(self.residual.weighted, leverage, self.problem.floor) * inverse


def evaluate(problem: Problem, model: Model, parameters: Array) -> Fit | None:
    """None outside the region that `problem` admits."""
    terms = model(parameters)
    if not problem.admits(terms[0]):
        return None
    residual = problem.residual(*terms)
    return Fit(problem, model, parameters, residual) if math.isfinite(residual.cost) else None


def minimise(
    problem: Problem, model: Model, start: Array, lower: Array | float = -np.inf, iterations: int = 30
) -> Fit | None:
    """None if the start lies outside the region that `problem` admits."""
    fit = evaluate(problem, model, start)
    return fit and improved(fit, lower, iterations)


def improved(
    fit: Fit, lower: Array | float, iterations: int, enough: float = _NEGLIGIBLE_GAIN, to_beat: float = math.inf
) -> Fit:
    """Levenberg-Marquardt, while a step promises `enough` noise variances and a cost below `to_beat`."""
    damping = 1e-6
    for _ in range(iterations):
        residual = fit.residual
        gram, gradient = residual.normal_equations
        free = (fit.parameters > lower) | (gradient < 0)
        step = np.zeros(len(gradient))
        step[free] = -solve(gram[free][:, free], gradient[free], damping)
        promise = -step @ gradient
        if promise < enough * fit.variance or residual.cost - promise > to_beat:
            break
        trial = evaluate(fit.problem, fit.model, np.maximum(fit.parameters + step, lower))
        if trial is not None and trial.residual.cost < residual.cost:
            fit, damping = trial, damping / 3
        elif (damping := max(10 * damping, 1e-4)) > _MAX_DAMPING:
            break
    return fit
