"""One look at the data: the certificate's estimate, the CTLS fit, and the load steps that they leave over."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from vrft_agent.tuning.diagnosis import misfit
from vrft_agent.tuning.diagnosis.excitation import low_excitation
from vrft_agent.tuning.diagnosis.gain_curve import StaticNonlinearity
from vrft_agent.tuning.fitting.ctls import Problem, Weight
from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.fitting.plant_fit import fit_plant
from vrft_agent.tuning.fitting.uncertain_plant import UncertainPlant
from vrft_agent.tuning.loads.steps import with_steps
from vrft_agent.tuning.loads.upsets import Upsets, find_upsets
from vrft_agent.tuning.numerics.law import Law, Rate
from vrft_agent.tuning.numerics.noise import WHITE
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES
from vrft_agent.tuning.response.certificate import Certifier
from vrft_agent.tuning.response.decimation import View, view
from vrft_agent.tuning.screening import explanations
from vrft_agent.tuning.screening.screen import Screened
from vrft_agent.tuning.screening.virtual_setpoint import invertible, with_nominal_controller
from vrft_agent.tuning.terms.controller import Controller, Pid, TransferFunction
from vrft_agent.tuning.terms.kind import may_resonate
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.stretch import Stretch
from vrft_agent.tuning.terms.verdict import Mask, Reason

# Among several stretches, one must last this many radians at the loop's bandwidth, to show a response to its end.
_STRETCH_RADIANS = 12
# Data that fall short by less than this factor are still fitted: the certificate may yet allow a cautious change.
_WORTH_A_FIT = 3.0
# Data that seemed to suffice, and yet certify nothing, count as short by this factor.
_JUST_SHORT = 1.1
# A loop rings from this peak sensitivity on, and is well damped below this one. Surely so is with this many standard
# errors to spare.
_RINGS, _WELL_DAMPED, _SURELY = 2.5, 1.8, 2.0
# Shares of kp and of kp/ti, the mildest detuning first.
_DETUNINGS = sorted(product((1, 0.7, 0.5, 0.35, 0.25, 0.15), repeat=2), key=lambda pair: -pair[0] * pair[1])
# Gains that differ by a smaller share than this need no certificate of their own.
_SAME_GAIN = 0.01


@dataclass(frozen=True, eq=False)
class Study:
    """`fits` holds the best fit and the alternative models, and `first_fit` the one from before the `upsets`.

    `nonlinearity` was taken out of the data.
    `too_weak` is the refusal to give unless a proposal is certified all the same: such data cannot justify `keep`.
    `reactive` is the cause to give if the data certify nothing, where the setpoint answers the noise.
    """

    view: View
    rate: Rate
    certifier: Certifier
    fits: list[Fit]
    first_fit: Fit
    too_weak: Refusal | None
    reactive: Refusal | None
    nonlinearity: StaticNonlinearity | None = None
    notes: tuple[Reason, ...] = ()
    masks: tuple[Mask, ...] = ()
    upsets: Upsets = field(default_factory=Upsets)

    @property
    def bandwidth(self) -> float:
        return self.view.response.bandwidth


@dataclass(frozen=True, eq=False)
class Look:
    """`gains` are further multiples of the plant's gain at which the `candidates`, or any other, must be stable."""

    screened: Screened
    settings: Settings
    candidates: Sequence[Controller]
    gains: Sequence[float] = ()

    @property
    def law(self) -> Law | None:
        """C0, at the rate of the log."""
        nominal = self.screened.nominal_controller
        return self.screened.rate.law(nominal) if nominal else None

    def at(self, stretches: list[Stretch]) -> "Look":
        return replace(self, screened=replace(self.screened, stretches=stretches))

    def study(self) -> tuple["Look", Study]:
        """Where the loop rings, the study is made again with a detuned nominal controller."""
        study, screened = self.with_upsets(), self.screened
        if self.law is None or not (detuned := _detuned_nominal(study, screened)):
            return self, study
        stretches = [with_nominal_controller(s, self.law, screened.rate.law(detuned)) for s in screened.stretches]
        calm = replace(self, screened=replace(screened, nominal_controller=detuned, stretches=stretches))
        return calm, replace(calm._estimate_and_fit(study.upsets), first_fit=study.first_fit)

    def with_upsets(self) -> Study:
        first = self._estimate_and_fit(Upsets())
        upsets = find_upsets(first.fits[0], first.bandwidth)
        study = self._estimate_and_fit(upsets) if upsets.events else first
        return replace(study, upsets=upsets, first_fit=first.fits[0])

    def _estimate_and_fit(self, upsets: Upsets) -> Study:
        """The certificate's estimate, then CTLS in the rich class."""
        screened, settings = self.screened, self.settings
        running, nominal = screened.running, screened.nominal_controller
        continuous = settings.structure_for(running) != "arx" and not any(
            isinstance(given, TransferFunction) for given in (running, settings.reference, *self.candidates)
        )
        stretches = [with_steps(stretch, upsets.steps) for stretch in screened.stretches]
        seen = view(stretches, nominal, screened.rate, may_decimate=continuous)
        rate, response = replace(screened.rate, factor=seen.factor), seen.response
        needed = _STRETCH_RADIANS / response.bandwidth
        if nominal is not None and len(stretches) > 1 and max(map(len, stretches)) < needed * seen.factor:
            raise explanations.broken_up(needed * rate.period)
        shortfall = response.shortfall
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
        gains = _scale_error(screened, rate, response.bandwidth), *self.gains
        others = [gain for gain in gains if abs(gain - 1) > _SAME_GAIN]
        certifier = Certifier(seen, law, others, may_resonate(settings.kind))
        certifier = certifier.with_missed_resonances() if settings.kind == "motion" else certifier
        reactive = weak if weak.reason.code == "reactive_setpoint" else None
        return Study(seen, rate, certifier, fits, fits[0], too_weak, reactive, upsets=upsets)


def _detuned_nominal(study: Study, screened: Screened) -> Pid | None:
    """Where the loop rings on the fitted plant and its uncertainty band allows no way out, a tuning that damps it.

    On weak data it must surely ring: the ringing may be the fit's alone, and a second look would repeat the fit's word.
    """
    plant, nominal = UncertainPlant(study.fits[0]), screened.nominal_controller
    errors = -_SURELY if study.too_weak else 0.0
    if not isinstance(nominal, Pid) or plant.peak_sensitivity(study.rate.law(nominal), errors) < _RINGS:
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
