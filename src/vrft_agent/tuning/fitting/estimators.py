"""The four estimators of the paper, for a given reference model.

They are constrained total least squares (CTLS), ordinary least squares (OLS), instrumental variables from a repeated
experiment (IV) and optimal controller identification (OCI).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from vrft_agent.errors import InputError
from vrft_agent.tuning.fitting.arx import VirtualReference
from vrft_agent.tuning.fitting.ctls import Problem, cost, fir_bank
from vrft_agent.tuning.fitting.minimiser import Fit, minimise
from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.noise import WHITE
from vrft_agent.tuning.numerics.polynomials import delayed, filtered, on_circle, reflected
from vrft_agent.tuning.terms.controller import TransferFunction
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.settings import Weighting
from vrft_agent.tuning.terms.stretch import Stretch
from vrft_agent.tuning.terms.verdict import Estimate

_STEIGLITZ_MCBRIDE_PASSES = 8
# A starting point needs no more samples than this, nor poles closer to the unit circle.
_START_SAMPLES, _START_RADIUS = 20_000, 0.999
_WHITENING_PASSES, _OCI_PASSES = 2, 6
# Where the residual is not white, standard errors come from the scatter between this many parts of the record.
_BATCHES = 25
# Two experiments count as the same when their excitations correlate this well.
_SAME_EXCITATION = 0.9


def ctls(
    stretches: Sequence[Stretch], model: VirtualReference, running: TransferFunction | None, weighting: Weighting
) -> Estimate | None:
    """None if C0 would stabilise no plant that a member of the class implies."""
    fit = _ctls_fit(stretches, model, running, weighting)
    if fit is None:
        return None
    if weighting == "whitened":
        return _estimate(model, fit.parameters, fit.covariance)
    jacobian = fit.residual.jacobian
    return _estimate(model, fit.parameters, _sandwich(jacobian, jacobian, fit.residual.weighted))


def oci(stretches: Sequence[Stretch], model: VirtualReference, running: TransferFunction | None) -> Estimate | None:
    """Prediction-error identification of the implied plant and a noise model, which does not use C0 in its cost."""
    start = _ctls_fit(stretches, model, running, "whitened")
    fit = minimise(replace(start.problem, controller=None), model, start.parameters, iterations=0) if start else None
    if fit is None:
        return None
    fit = _whiten(fit, _OCI_PASSES)
    return _estimate(model, fit.parameters, fit.covariance)


def ols(stretches: Sequence[Stretch], model: VirtualReference) -> Estimate | None:
    table = _regressors(stretches, model)
    return _instrumented(model, table, table)


def iv(stretches: Sequence[Stretch], second: Sequence[Stretch], model: VirtualReference) -> Estimate | None:
    """The first experiment's regressors are the instruments for the second, row by row."""
    first, other = _regressors(stretches, model), _regressors(second, model)
    _, ours, theirs = np.intersect1d(first[-1], other[-1], return_indices=True)
    if len(ours) < 2 or not np.corrcoef(first[-2, ours], other[-2, theirs])[0, 1] > _SAME_EXCITATION:
        raise InputError("The second log does not repeat the first one's excitation; run the same experiment twice.")
    return _instrumented(model, first[:, ours], other[:, theirs])


def _regressors(stretches: Sequence[Stretch], model: VirtualReference) -> Array:
    """One column for each time t: phi(t), then u(t), the excitation, and the row in the log."""
    nb, na = model.structure.nb, model.structure.na
    blocks = [np.empty((nb + na + 3, 0))]
    for stretch in (stretch.centred() for stretch in stretches if len(stretch) > model.delay + 1):
        error = filtered(model.num, model.stable_den, stretch.y)[model.delay :]
        u = filtered(model.den, model.stable_den, stretch.u)[: len(error)]
        block = np.vstack(
            [fir_bank(np.eye(nb), error), -fir_bank(np.eye(na + 1), u)[1:], u, stretch.excitation[: len(u)]]
        )
        first = 0 if stretch.at_rest else min(max(nb, na) + len(model.num), len(u) - 1)
        block = block if stretch.at_rest else block[:, first:] - block[:, first:].mean(axis=1, keepdims=True)
        blocks.append(np.vstack([block, stretch.start + np.arange(first, len(u))]))
    return np.concatenate(blocks, axis=1)


def _instrumented(model: VirtualReference, instruments: Array, table: Array) -> Estimate | None:
    z, phi, u = instruments[:-3], table[:-3], table[-3]
    if np.linalg.matrix_rank(phi / np.maximum(np.linalg.norm(phi, axis=1, keepdims=True), 1e-300)) < len(phi):
        return None
    rho = np.linalg.solve(z @ phi.T, z @ u)
    return _estimate(model, rho, _sandwich(z, phi, u - rho @ phi))


def _ctls_fit(
    stretches: Sequence[Stretch], model: VirtualReference, running: TransferFunction | None, weighting: Weighting
) -> Fit | None:
    skip = model.delay + len(model.den) + model.structure.na
    problem = Problem(stretches, running, skip=skip)
    if not problem.signals:
        return None
    opening = replace(problem, stretches=[stretch.part(0, _START_SAMPLES) for stretch in stretches])
    start = min(_starts(opening, model), key=lambda rho: cost(opening, model(rho)[0]))
    if weighting == "paper":
        return minimise(replace(problem, weights=model.paper_weights(running)), model, start)
    fit = minimise(problem, model, start)
    return fit and _whiten(fit, _WHITENING_PASSES)


def _whiten(fit: Fit, passes: int) -> Fit:
    for _ in range(passes):
        fit = minimise(fit.problem.whitened(fit.residual), fit.model, fit.parameters) or fit
    return fit


def _starts(problem: Problem, model: VirtualReference) -> Iterator[Array]:
    """Steiglitz-McBride passes: least squares on data filtered by the last pass's 1 / Gamma, made stable.

    OLS, the first pass, is too biased to start from. C0 is offered too, because it always gives a stable Gamma.
    """
    nb = model.structure.nb
    if problem.controller is not None:
        yield model.structure.nearest(on_circle(problem.controller.num) / on_circle(problem.controller.den))
    _, d_num, d_den = model(np.zeros(nb + model.structure.na))
    blocks = []
    for u, y, at_rest in problem.signals:
        late = delayed(u, model.delay)[: len(u)]
        block = np.vstack([fir_bank(d_den, y) - fir_bank(d_num, late), filtered(model.den, WHITE, late)])
        blocks.append(block[:, 0 if at_rest else problem.skip :])
    gamma = np.convolve(model.stable_den, reflected(problem.feedback[1], _START_RADIUS))
    for _ in range(_STEIGLITZ_MCBRIDE_PASSES):
        table = np.concatenate([[filtered(WHITE, gamma, row) for row in block] for block in blocks], axis=1)
        rho = solve(table[:-1] @ table[:-1].T, table[:-1] @ table[-1])
        if not (np.isfinite(rho).all() and rho[0]):
            break
        yield np.r_[reflected(rho[:nb], _START_RADIUS), rho[nb:]] if problem.controller is None else rho
        gamma = reflected(model(rho)[0].characteristic(*problem.feedback), _START_RADIUS)
    yield np.eye(len(d_num))[0]


def _sandwich(instruments: Array, regressors: Array, residual: Array) -> Array:
    edges = np.unique(np.linspace(0, len(residual), _BATCHES, endpoint=False).astype(int))
    scores = np.linalg.pinv(instruments @ regressors.T) @ np.add.reduceat(instruments * residual, edges, axis=1)
    return np.asarray(scores @ scores.T)


def _estimate(model: VirtualReference, rho: Array, covariance: Array) -> Estimate | None:
    errors = np.sqrt(np.diag(covariance))
    if not np.isfinite(rho).all():
        return None
    known = tuple(errors.tolist()) if np.isfinite(errors).all() else None
    return Estimate(tuple(rho.tolist()), known, model.structure.nb, model.structure.na)
