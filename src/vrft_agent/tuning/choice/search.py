"""Finds the best controller of the PLC's own form on the fitted plant, under the requirements as constraints.

A grid gives the start, and sequential quadratic programming (SLSQP) the minimum. Where that fails, and for an ARX
controller, Nelder-Mead minimises the cost with a penalty on violations.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from scipy import optimize

from vrft_agent.errors import InputError
from vrft_agent.tuning.choice.goals import Objective
from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.fitting.arx import INTEGRATOR, ArxClass
from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES, is_stable
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.data import Array

# Steep enough that no gain in cost pays for a violation, so the minimum lies on the constraint and not beyond.
_PENALTY = 8.0
# The search stays this share inside the limits, so that rounding cannot carry a gain across.
_INSIDE = 0.999
# Without running gains to start from, kp and kp/ti are sought within this factor of a rough guess.
_FREE_REACH = 30.0
# Of gains that do about equally well, those nearer to the running ones win: doubling both must gain 1.5% of the cost.
TIE_BREAK = 0.03
# A derivative term must lower the cost by this share to be worth its noise.
_DERIVATIVE_WORTH = 0.02
# Points along each axis of the grid of starts: at first, and where the requirements leave too little room for that.
_COARSE_GRID, _GRID = 5, 9
# Slopes are taken over this distance.
_PROBE = 1e-3
# The descent ends when a step gains less than this share of the cost. It may pass a constraint by as much, so it
# aims further inside.
_TOLERANCE, _CLEARANCE = 1e-4, 3e-4
_MAX_STEPS = 25
# The descent sees figures up to this size, which is also what it sees of an unstable loop.
_FAR = 30.0


def slsqp(figures: Callable[..., Array], start: Array) -> float | None:
    """Sequential quadratic programming in the cube from -1 to 1, which follows the edges of the constraints.

    `figures` gives the objective, and then each constraint's excess. Returns the minimum, if it ended on one.
    """

    def slopes(x: Array) -> Array:
        steps = np.where(x - _PROBE < -1, _PROBE, -_PROBE)
        return np.asarray(np.transpose([figures(*(x + step)) - figures(*x) for step in np.diag(steps)]) / steps)

    clearance = _CLEARANCE * slopes(start)[1:].any(axis=1)
    found = optimize.minimize(
        lambda x: figures(*x)[0],
        start,
        jac=lambda x: slopes(x)[0].copy(),
        method="SLSQP",
        bounds=[(-1, 1)] * len(start),
        constraints={"type": "ineq", "fun": lambda x: -figures(*x)[1:] - clearance, "jac": lambda x: -slopes(x)[1:]},
        options={"ftol": _TOLERANCE, "maxiter": _MAX_STEPS},
    )
    return float(found.fun) if found.success else None


class PidSpace:
    """The logarithms of kp and kp/ti, and td/ti, each from -1 to 1. Weights and filter stay as they run."""

    def __init__(self, needs: Requirements) -> None:
        self._centre, self._derivative = _centre(needs), _INSIDE * needs.limits.max_derivative
        self.reach = math.log(needs.limits.max_change if isinstance(needs.running, Pid) else _FREE_REACH) * _INSIDE

    def pid(self, x: Array) -> Pid:
        """With two coordinates, a PI."""
        (p, i, d), centre = [*x.tolist(), -1.0][:3], self._centre
        ti = centre.ti * math.exp(self.reach * (p - i))
        td = (d + 1) / 2 * self._derivative * ti if centre.ki else 0.0
        return replace(centre, kp=centre.kp * math.exp(self.reach * p), ti=ti, td=td)

    def place(self, pid: Pid) -> Array:
        gains = pid.kp / self._centre.kp, pid.ki / self._centre.ki if pid.ki and self._centre.ki else 1.0
        derivative = 2 * pid.td / pid.ti / self._derivative - 1 if self._derivative else -1.0
        return np.asarray(np.clip([*np.log(gains) / self.reach, derivative], -1, 1))


class _Search:
    """Remembers the best admissible point of all that an optimiser visits."""

    def __init__(self, needs: Requirements, objective: Objective, make: Callable[[Array], Controller]) -> None:
        self.needs, self.objective, self.make = needs, objective, make
        self.best: tuple[float, Controller, Array] | None = None

    def _value(self, controller: Controller, loop: Loop) -> float:
        return self.objective(loop) + TIE_BREAK * self.needs.distance(controller, loop.law)

    def _admit(self, value: float, controller: Controller, x: Array) -> None:
        if math.isfinite(value) and (self.best is None or value < self.best[0]):
            self.best = value, controller, np.array(x)

    def score(self, x: Array, screening: bool = False) -> float:
        try:
            controller = self.make(x)
        except InputError:
            return math.inf
        loop = self.needs.loop(controller)
        violation = self.needs.violation(controller, loop)
        if violation > (0 if screening else 1):
            return 1e3 + violation
        value = self._value(controller, loop)
        if not violation:
            self._admit(value, controller, x)
        return value + _PENALTY * violation if math.isfinite(value) else 1e3

    def choose(self, starts: Iterable[Sequence[float] | Array]) -> Array:
        """The best admissible start, or the nearest to being one. The evidence is dearest to weigh, so it goes last."""
        points, allowed = list(map(np.array, starts)), []
        for x in points:
            loop = self.needs.loop(controller := self.make(x))
            if loop.stable and max(self.needs.limit_excesses(controller, loop).values()) <= 0:
                allowed.append((self._value(controller, loop), x))
        for _, x in sorted(allowed, key=lambda pair: pair[0]):
            if self.score(x, screening=True) < 1e3:
                return x
        return min(points, key=lambda x: self.score(x, screening=True))

    def slsqp(self, start: Array) -> bool:
        """Says whether it ended on an admissible minimum. It does not where the figures jump."""

        @cache
        def figures(*point: float) -> Array:
            """The objective, then each excess."""
            x = np.clip(point, -1, 1)
            loop = self.needs.loop(controller := self.make(x))
            excesses = [*self.needs.limit_excesses(controller, loop).values(), *self.needs.evidence_excesses(loop)]
            if not loop.stable:
                return np.full(1 + len(excesses), _FAR)
            value = self._value(controller, loop)
            if all(excess <= 0 for excess in excesses):
                self._admit(value, controller, x)
            return np.fmax(np.fmin([value, *excesses], _FAR), -_FAR)

        least = slsqp(figures, start)
        return least is not None and self.best is not None and self.best[0] <= least + _CLEARANCE

    def nelder_mead(self, x: Array, step: float, place: Callable[[Array], Array] = np.asarray) -> Array:
        """Nelder-Mead, which needs no slopes, restarted because it stalls on the edges of the constraints."""
        for size in (step, -step / 3):
            simplex = np.vstack([x, x + size * np.eye(len(x))])
            options = {"initial_simplex": simplex, "xatol": 4e-3, "fatol": math.inf, "maxfev": 50 * len(x)}
            x = optimize.minimize(lambda x: self.score(place(x)), x, method="Nelder-Mead", options=options).x
        return place(x)

    def in_cube(self, starts: Iterable[Sequence[float]], more_starts: Iterable[Sequence[float]] = ()) -> Array:
        """The best point with coordinates from -1 to 1, or the nearest to being admissible."""
        x = self.choose(starts)
        if not self.slsqp(x):
            # Each coordinate is the sine of an angle, which bounds it without flattening the simplex.
            x = self.nelder_mead(np.arcsin(self.choose([self.best[2] if self.best else x, *more_starts])), 0.25, np.sin)
        return self.best[2] if self.best else x

    def result(self) -> Controller | None:
        return self.best[1] if self.best and is_stable(self.needs.loop(self.best[1]).poles) else None


def best_pid(needs: Requirements, objective: Objective, derivative: bool) -> Controller | None:
    space = PidSpace(needs)
    pi = _Search(needs, objective, space.pid)
    p, i = pi.in_cube(*(product(np.linspace(-1, 1, points), repeat=2) for points in (_COARSE_GRID, _GRID)))
    if not derivative:
        return pi.result()
    pid = _Search(needs, objective, space.pid)
    higher_p, higher_i = np.minimum([[p], [i]] + np.array([[0, 0.45, 1.0], [0, 0.25, 0.5]]) / space.reach, 1)
    pid.in_cube(product(higher_p, higher_i, (-0.8, -0.4, 0.2, 0.9)))
    worthwhile = pid.best is not None and (pi.best is None or pid.best[0] < pi.best[0] - _DERIVATIVE_WORTH)
    return (pid.result() if worthwhile else None) or pi.result()


def held(candidate: Controller | None, needs: Requirements, objective: Objective) -> Controller | None:
    """Where the PLC rounds its gains, the best of the candidate's rounded neighbours that meets the requirements."""
    if needs.installation.holdable is None or not isinstance(candidate, Pid):
        return candidate
    neighbours = list(needs.installation.holdable(candidate))
    search = _Search(needs, objective, lambda x: neighbours[int(x[0])])
    for index in range(len(neighbours)):
        search.score(np.array([index]), screening=True)
    return search.result()


def best_arx(
    needs: Requirements, objective: Objective, structure: ArxClass, hints: Sequence[Array] = ()
) -> Controller | None:
    """Starts from the members nearest to the running controller and to the best PI, and from any `hints`."""
    guides = [c for c in (needs.running, best_pid(needs, objective, derivative=False)) if c is not None]
    seeds = [*hints, *(structure.nearest(needs.rate.law(guide).response) for guide in guides)]
    gain = np.r_[np.ones(structure.nb), np.zeros(structure.na)]
    scout = _Search(needs, objective, structure.controller)
    scaled = [seed * factor**gain for seed in seeds for factor in np.geomspace(1 / 4, 4, _GRID)]
    if not scaled:
        return None
    origin = min(scaled, key=lambda rho: scout.score(rho, screening=True))
    directions = _directions(needs, structure, origin)
    search = _Search(needs, objective, lambda x: structure.controller(origin + x @ directions))
    search.nelder_mead(np.zeros(len(origin)), 0.15)
    return search.result()


def _directions(needs: Requirements, structure: ArxClass, rho: Array) -> Array:
    """Moves of rho that each change the controller's response by about its own size, and independently."""

    def response(x: Array) -> Array:
        value = needs.rate.law(structure.controller(x)).response / needs.rate.law(structure.controller(rho)).response
        return np.concatenate([value.real, value.imag]) / math.sqrt(len(value))

    nudges = 1e-7 * np.diag(np.r_[np.full(structure.nb, np.abs(rho[: structure.nb]).max()), np.ones(structure.na)])
    axes, sizes, _ = np.linalg.svd([response(rho + nudge) - response(rho) for nudge in nudges], full_matrices=False)
    return np.asarray(axes.T @ nudges / np.maximum(sizes, 1e-3 * sizes[0])[:, None])


def _centre(needs: Requirements) -> Pid:
    """The running PID; failing that a PI like the running controller; failing that a rough one for the plant."""
    if isinstance(needs.running, Pid):
        return needs.running
    if needs.old is not None:
        now, before = ArxClass(2, 0, INTEGRATOR).nearest(needs.old.law.response)
        if (now + before) * before < 0:
            return Pid(float(-before), float(-before / (now + before) * needs.rate.period))
    response = needs.plant.nominal.response
    sign = math.copysign(1, response[0].real - response[0].imag)
    k = int(np.argmax(np.r_[np.unwrap(np.angle(sign * response))[:-1] < -0.7 * np.pi, True]))
    return Pid(float(sign / np.abs(response[k]) / 2), float(4 / FREQUENCIES[k] * needs.rate.period))
