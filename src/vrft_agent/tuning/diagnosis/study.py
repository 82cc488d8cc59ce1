"""Studies screened data until one linear plant describes them, and says what it found on the way.

A finding with a remedy changes the data, which are then looked at again: a gain that follows the operating point is
linearised, and the rows before a lasting change are dropped. The other findings are doubts, in the order in which a
person should act on them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from vrft_agent.tuning.diagnosis import misfit
from vrft_agent.tuning.diagnosis.change import Change, find_change
from vrft_agent.tuning.diagnosis.dead_time import longer_dead_time
from vrft_agent.tuning.diagnosis.excitation import is_excited, low_excitation, shortfall_of
from vrft_agent.tuning.diagnosis.gain_curve import StaticNonlinearity, find_nonlinearity
from vrft_agent.tuning.fitting.ctls import Fit, Problem, Weight
from vrft_agent.tuning.fitting.performance import UncertainPlant
from vrft_agent.tuning.fitting.plant_fit import fit_plant, with_alternatives
from vrft_agent.tuning.numerics.law import Rate
from vrft_agent.tuning.numerics.noise import WHITE
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES
from vrft_agent.tuning.response.certificate import Certifier
from vrft_agent.tuning.response.decimation import View, view
from vrft_agent.tuning.screening import explanations
from vrft_agent.tuning.screening.screen import Screened
from vrft_agent.tuning.screening.virtual_setpoint import invertible, with_nominal_controller
from vrft_agent.tuning.terms.controller import Controller, Pid, TransferFunction
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.stretch import MIN_STRETCH
from vrft_agent.tuning.terms.verdict import Mask, Reason
from vrft_agent.tuning.terms.wording import duration_text

_MIN_SAMPLES = 80
# Among several stretches, one must last this many radians at the loop's bandwidth, to show a response to its end.
_STRETCH_RADIANS = 12
# Data that fall short by less than this factor are still fitted: the certificate may yet allow a cautious change.
_WORTH_A_FIT = 3.0
# Data that seemed to suffice, and yet certify nothing, count as short by this factor.
_JUST_SHORT = 1.1
# A loop rings from this peak sensitivity on, and is well damped below this one.
_RINGS, _WELL_DAMPED = 2.5, 1.8
# Shares of kp and of kp/ti, the mildest detuning first.
_DETUNINGS = sorted(product((1, 0.7, 0.5, 0.35, 0.25, 0.15), repeat=2), key=lambda pair: -pair[0] * pair[1])
# The highest gain is taken to be off by up to this many of its standard errors.
_GAIN_ERRORS = 2.0
# Gains that differ by a smaller share than this need no certificate of their own.
_SAME_GAIN = 0.01


@dataclass(frozen=True, eq=False)
class Study:
    """`fits` holds the best fit and the alternative models. `nonlinearity` was taken out of the data.

    `too_weak` is the refusal to give unless a proposal is certified all the same: such data cannot justify `keep`.
    `reactive` is the cause to give if the data certify nothing, where the setpoint answers the noise.
    """

    view: View
    rate: Rate
    certifier: Certifier
    fits: list[Fit]
    too_weak: Refusal | None
    reactive: Refusal | None
    nonlinearity: StaticNonlinearity | None = None
    notes: tuple[Reason, ...] = ()
    masks: tuple[Mask, ...] = ()


def require_usable(screened: Screened, settings: Settings) -> None:
    if sum(map(len, screened.stretches)) < _MIN_SAMPLES:
        raise explanations.nothing_usable(screened, _MIN_SAMPLES)
    if not any(np.ptp(stretch.y) for stretch in screened.stretches):
        raise explanations.nothing_usable(screened, _MIN_SAMPLES, frozen=True)
    closed = settings.experiment == "closed-loop"
    if closed and np.isfinite(screened.setpoint).sum() < MIN_STRETCH:
        raise explanations.never_in_automatic(MIN_STRETCH)
    if closed and screened.check.matches is False and screened.running is not None:
        raise explanations.controller_mismatch(screened)
    if not is_excited(screened):
        raise low_excitation(screened, settings)
    if closed and screened.nominal_controller is None:
        raise explanations.controller_mismatch(screened)


def investigate(screened: Screened, settings: Settings, candidates: Sequence[Controller] = ()) -> Study:
    """Raises the Refusal that leads, where no tuning can come of these data."""
    screened, study = _study_with_detuning(screened, settings, candidates)
    law = screened.rate.law(screened.nominal_controller) if screened.nominal_controller else None
    change = _change_in(study)
    can_linearise = law is None or invertible(law)
    nonlinearity = find_nonlinearity(study.fits[0], study.view.response.bandwidth) if can_linearise else None
    if nonlinearity and not (change and change.strength > nonlinearity.strength):
        linear = replace(screened, stretches=[nonlinearity.linearised(stretch, law) for stretch in screened.stretches])
        _, study = _study_with_detuning(linear, settings, candidates, nonlinearity)
        change = _change_in(study)
    if change and study.too_weak:  # Data that hardly show the plant cannot show that it changed: a load would do.
        raise study.too_weak
    if change:
        return _after(change, screened, settings, candidates)
    fit, agreeing = study.fits[0], misfit.those_that_agree(study.fits, study.certifier)
    doubts = (
        misfit.spoiled_lone_move(fit),
        misfit.late_oscillation(fit, study.view.response.bandwidth, settings.sample_time),
        None if agreeing else study.too_weak or misfit.poor_fit(),
    )
    if doubt := next(filter(None, doubts), None):
        raise doubt
    return replace(study, fits=with_alternatives(agreeing))


def _study_with_detuning(
    screened: Screened,
    settings: Settings,
    candidates: Sequence[Controller],
    nonlinearity: StaticNonlinearity | None = None,
) -> tuple[Screened, Study]:
    """Where the loop rings, the study is made again with a detuned nominal controller."""
    study = _estimate_and_fit(screened, settings, candidates, nonlinearity)
    if screened.nominal_controller and (detuned := _detuned_nominal(study, screened)):
        old, new = (screened.rate.law(nominal) for nominal in (screened.nominal_controller, detuned))
        stretches = [with_nominal_controller(stretch, old, new) for stretch in screened.stretches]
        screened = replace(screened, nominal_controller=detuned, stretches=stretches)
        study = _estimate_and_fit(screened, settings, candidates, nonlinearity)
    return screened, study


def _estimate_and_fit(
    screened: Screened,
    settings: Settings,
    candidates: Sequence[Controller],
    nonlinearity: StaticNonlinearity | None = None,
) -> Study:
    """The certificate's estimate, then CTLS in the rich class."""
    running, nominal = screened.running, screened.nominal_controller
    continuous = settings.structure_for(running) != "arx" and not any(
        isinstance(given, TransferFunction) for given in (running, settings.reference, *candidates)
    )
    seen = view(screened.stretches, nominal, screened.rate, may_decimate=continuous)
    rate, response = replace(screened.rate, factor=seen.factor), seen.response
    needed = _STRETCH_RADIANS / response.bandwidth
    if nominal is not None and len(seen.stretches) > 1 and max(map(len, seen.stretches)) < needed:
        raise explanations.broken_up(needed * rate.period)
    shortfall = shortfall_of(response)
    told = _JUST_SHORT if shortfall <= 1 else shortfall
    weak = low_excitation(screened, settings, told, response.bandwidth / rate.period, response.reactive)
    too_weak = None if shortfall <= 1 else weak
    if not shortfall < _WORTH_A_FIT:
        raise weak
    law = rate.law(nominal) if nominal else None
    # The search starts under the certificate's noise model, or it would take a periodic load for a resonance.
    weights = (Weight(response.whitener, WHITE),)
    fits = fit_plant(Problem(seen.stretches, law.transfer if law else None, weights, loads=response.loads))
    if not fits:
        raise too_weak or misfit.poor_fit()
    gains = [_scale_error(screened, rate, response.bandwidth)]
    if nonlinearity:
        gains += [float(nonlinearity.gain.min()), float(np.exp(_GAIN_ERRORS * nonlinearity.gain_error))]
    certifier = Certifier(seen, law, [gain for gain in gains if abs(gain - 1) > _SAME_GAIN])
    reactive = weak if weak.reason.code == "reactive_setpoint" else None
    notes = (nonlinearity.note(),) if nonlinearity else ()
    return Study(seen, rate, certifier, fits, too_weak, reactive, nonlinearity, notes)


def _change_in(study: Study) -> Change | None:
    fit, bandwidth = study.fits[0], study.view.response.bandwidth
    return find_change(fit, bandwidth) or longer_dead_time(fit, bandwidth)


def _detuned_nominal(study: Study, screened: Screened) -> Pid | None:
    """Where the loop rings on the fitted plant and its uncertainty band allows no way out, a tuning that damps it."""
    plant, nominal = UncertainPlant(study.fits[0]), screened.nominal_controller
    if not isinstance(nominal, Pid) or plant.under(study.rate.law(nominal)).peak_sensitivity() < _RINGS:
        return None
    for of_kp, of_ki in _DETUNINGS:
        detuned = replace(nominal, kp=of_kp * nominal.kp, ti=of_kp / of_ki * nominal.ti)
        loop = plant.under(study.rate.law(detuned))
        if loop.stable and loop.peak_sensitivity() < _WELL_DAMPED and invertible(screened.rate.law(detuned)):
            sure = study.certifier.assess(loop.law).robustness > 1 / _RINGS
            return None if sure and misfit.those_that_agree(study.fits, study.certifier) else detuned
    return None


def _scale_error(screened: Screened, rate: Rate, bandwidth: float) -> float:
    """How many times stronger the running controller acts than its gains say. New gains may be off in the same way."""
    if screened.nominal_controller is None or screened.running is None or screened.check.suggested is None:
        return 1.0
    seen, said = (rate.law(controller).response for controller in (screened.check.suggested, screened.running))
    return float(np.interp(bandwidth / 2, FREQUENCIES, np.abs(seen / said)))


def _after(change: Change, screened: Screened, settings: Settings, candidates: Sequence[Controller]) -> Study:
    """A plant that changed for good is tuned from the later rows."""
    found = (
        f"The plant's response changed by about {min(change.size, 1):.0%}{' or more' * (change.size > 1)}, within the "
        f"first {duration_text(change.row * settings.sample_time)} of the data."
    )
    parts = (s.part(max(change.row - s.start, 0), len(s)) for s in screened.stretches)
    later = replace(screened, stretches=[part for part in parts if len(part) >= MIN_STRETCH])
    refusal = Refusal("plant_changed", f"{found} The later data are too few to tune from; log more steps.")
    try:
        require_usable(later, settings)
        study = investigate(later, settings, candidates)
    except Refusal as cause:
        raise refusal from cause
    note = Reason("plant_changed", f"{found} Only the later data were used.")
    masks = study.masks or (Mask(0, change.row, "before_change"),)
    return replace(
        study,
        too_weak=study.too_weak and refusal,
        notes=study.notes if study.masks else (note, *study.notes),
        masks=masks,
    )
