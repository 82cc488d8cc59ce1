"""A log that begins at its step: the plant is taken to have been at rest, under an output that nobody logged.

That output is one more parameter of the fit. Until it is known, so is neither the size of the opening move nor the
plant's gain.

A log that begins at the peak of an upset looks just the same, and a tight loop then passes for a slow one. So a person
must say that it was a step, or a later upset must bear the plant out.
"""

from dataclasses import dataclass, replace

import numpy as np

from vrft_agent.tuning.fitting.ctls import Problem
from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.fitting.plant_fit import fit_plant, refit, refit_with_noise, score
from vrft_agent.tuning.loads.upsets import Upsets
from vrft_agent.tuning.numerics.law import Law
from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.polynomials import filtered
from vrft_agent.tuning.screening.screen import Screened
from vrft_agent.tuning.screening.sensor_faults import held
from vrft_agent.tuning.screening.virtual_setpoint import invertible
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.stretch import BY_HAND, Stretch
from vrft_agent.tuning.terms.verdict import Reason
from vrft_agent.tuning.terms.wording import number_text

# The opening error passes this share of the measurement's range, which no steady swing does.
_OPENING = 0.55
# Rows of rest that are put before the log, so that it holds its step like any other.
_RESTING = 16
_ITERATIONS = 12
# An upset bears a plant out if one step explains it, and it is this many standard errors: five times what would show.
_TELLING = 25.0
# The measurement lay still if, without that wait, it would have moved by this many standard deviations of its noise.
_STILL = 4.0
# The prior's standard deviation for the output before the log, as a share of the opening move.
_EXPECTED = 0.15
# The assumption fails if the rows after the opening, taken alone, prefer another plant by this many standard errors.
_CONTRADICTED = 6.0


@dataclass(frozen=True)
class Rest:
    """`output` is u before the log. `error` is its standard error, as a share of the opening move."""

    output: float
    error: float = 0.0

    def note(self) -> Reason:
        return Reason(
            "starts_at_step",
            "The log begins at its only large move. The plant was taken to be at rest until then, with an output of "
            f"about {number_text(self.output)}. If it was not, log a step with some time before it.",
        )

    def before(self, stretch: Stretch, law: Law) -> Stretch:
        """The stretch as deviations from this rest, and with some rows of it."""

        def padded(x: Array, level: float | None = None) -> Array:
            first = x[..., :1] if level is None else np.full(1, level)
            return np.concatenate([np.repeat(first, _RESTING, axis=-1), x], axis=-1)

        u, y = padded(stretch.u - self.output, 0), padded(stretch.y - stretch.y[0])
        return replace(
            stretch,
            excitation=y + filtered(law.den, law.num, u),
            u=u,
            y=y,
            start=stretch.start - _RESTING,
            at_rest=True,
            output=padded(stretch.logged_u, stretch.logged_u[0] - stretch.u[0] + self.output),
            regime=None if stretch.regime is None else padded(stretch.regime),
            loads=padded(stretch.channels),
        )


def first_guess(screened: Screened, settings: Settings) -> Rest | None:
    """That the block kicked in the first row or, if that is at a limit, was off before.

    None unless the data begin at a step.
    """
    first, nominal = screened.stretches[0], screened.nominal_controller
    if nominal is None or first.at_rest or not invertible(law := screened.rate.law(nominal)):
        return None
    if any(mask.start < first.start and mask.cause not in ("missing", "spike") for mask in screened.masks):
        return None  # the loop was under way before the first row that is used
    error = held(screened.setpoint[first.start :])[0] - first.y[0]
    if not abs(error) > _OPENING * np.ptp(first.y):
        return None
    output = 0.0 if first.regimes[0] == BY_HAND else first.u[0] - law.setpoint[0] * error
    return Rest(float(np.clip(output, *(settings.output_limits or (-np.inf, np.inf)))))


def fitted(guess: Rest, fit: Fit) -> Rest | None:
    """From a fit to the data with the `guess` before them. None if the data do not bear a rest out.

    A block either kicks or takes over without a bump. The likelier is the prior mean, and Gauss-Newton goes on from it.
    """
    first, *others = fit.problem.used
    if not first.at_rest:
        return None
    opened = -(-_RESTING // first.step)
    after = np.clip(np.arange(1, len(first) + 1) - _RESTING / first.step, 0, 1)

    def with_output(output: float) -> Problem:
        return replace(fit.problem, stretches=[replace(first, u=first.u + (guess.output - output) * after), *others])

    bumpless = guess.output + float(first.u[opened])
    rivals = [(fit, guess.output), *((other, bumpless) for other in fit_plant(with_output(bumpless))[:1])]
    fit, expected = min(rivals, key=lambda pair: score(pair[0]))
    alone = [replace(first, u=-after, y=0 * after), *(replace(s, u=0 * s.u, y=0 * s.y) for s in others)]
    output, move = expected, float(np.abs(fit.problem.used[0].u).max())
    for _ in range(_ITERATIONS):
        slope, jacobian = replace(fit.problem, stretches=alone).residual(fit.plant).weighted, fit.residual.jacobian
        slope = slope - solve(jacobian @ jacobian.T, jacobian @ slope) @ jacobian
        ridge = fit.variance / (_EXPECTED * move) ** 2
        change = -(slope @ fit.residual.weighted + ridge * (output - expected)) / (slope @ slope + ridge)
        error = float(np.sqrt(fit.variance / (slope @ slope + ridge)))
        if abs(change) < error / 4:
            return Rest(output, error / move) if _lay_still(fit) and _borne_out(fit, opened) else None
        output += float(change)
        if (moved := refit_with_noise(replace(with_output(output), weights=fit.problem.weights), fit)) is None:
            break
        fit = moved
    return None


def answers_an_upset(upsets: Upsets) -> bool:
    """Whether the fitted loop has the shape of the strongest upset, which shows the real one."""
    strongest = max(upsets.events, key=lambda event: max(step.strength for step in event), default=())
    return len(strongest) == 1 and strongest[0].at_input and strongest[0].strength > _TELLING


def with_hint(refusal: Refusal) -> Refusal:
    hint = "If the log begins at a setpoint step, on a plant that was at rest, set starts_at_step = true in `design`."
    return Refusal(refusal.reason.code, f"{refusal.reason.message} {hint}", refusal.progress)


def _lay_still(fit: Fit) -> bool:
    """A log that begins in mid-response passes for a step on a plant without dead time, which answers at once."""
    first = fit.problem.used[0]
    slopes = np.abs(first.u).max() * np.abs(filtered(fit.plant.num, fit.plant.den, np.eye(1, len(first))[0]))
    waited = fit.plant.delay - 1 + int(np.argmax(slopes >= slopes.max() / 2))
    return bool(waited * slopes.max() > _STILL * np.sqrt(fit.variance))


def _borne_out(fit: Fit, opened: int) -> bool:
    first, *others = fit.problem.used
    problem = replace(fit.problem, stretches=[first.part(opened, len(first)), *others])
    free = next(iter(fit_plant(problem)), None)
    kept = free and refit(free.problem, fit, 0)
    return bool(kept and free and score(kept) - score(free) < _CONTRADICTED**2)
