"""What a proposal must satisfy: the user's limits on the fitted plant, and the certificate on its own estimate."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vrft_agent.tuning.choice.goals import Aim
from vrft_agent.tuning.choice.movement import Movement
from vrft_agent.tuning.fitting.ctls import Plant
from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.fitting.uncertain_plant import UncertainPlant
from vrft_agent.tuning.numerics.law import Coupling, Law, Rate
from vrft_agent.tuning.response.certificate import MIN_MARGIN, Certifier
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.installation import Installation
from vrft_agent.tuning.terms.settings import Limits

# The peak sensitivity on the fitted plant stays at this share of the limit or below. This many standard errors away
# from it, and on the alternative models, it stays at the second share. So the less the data say, the more cautious the
# proposal.
_NOMINAL_SHARE, _CAUTION, _CAUTIOUS_SHARE = 0.995, 2.0, 1.12
# The independent estimate is rougher, so its peak may pass the limit by the first factor; by the second when it is
# moved a standard error the wrong way; and by the third anywhere in the robustness band, hidden resonances included.
# A conservative proposal keeps to the first anywhere in the stability band.
_INDEPENDENT, _INDEPENDENT_ONE_SIGMA, _INDEPENDENT_WORST = 1.15, 1.4, 1.85
# Where the band is so wide that the running loop hardly meets the third, this share of its margin will do.
_OF_RUNNING_MARGIN = 0.7
# A proposal has this factor to spare on the certificate, so that it is still certified once its gains are rounded.
_SPARE = 1.1
# An alternative model has fitted high-frequency noise if the running loop is this many times more fragile on it.
_OVERFITTED = 2.0
# Overshoot counts as this many times its share of the step, to be on the scale of the other violations. So little as
# the second figure is rounding.
_OVERSHOOT_SCALE, _NO_OVERSHOOT = 5.0, 0.002
# Violations are logarithms of ratios; instability outweighs any of them.
_UNSTABLE = 10.0


@dataclass(frozen=True, eq=False)
class Requirements:
    """Without a `certifier`, only the limits on the fitted plant as if it were certain.

    Each `*_excess` is positive where its requirement fails. A `conservative` proposal is robust, and not only stable,
    in the whole stability band, which costs little where a test can follow. New gains meet the plant times the
    `coupling`; the running ones are judged as they run.
    """

    rate: Rate
    plant: UncertainPlant
    limits: Limits
    running: Controller | None
    certifier: Certifier | None
    aim: Aim
    movement: Movement
    installation: Installation
    conservative: bool = False
    coupling: Coupling | None = None

    def loop(self, controller: Controller, coupling: Coupling | None = None) -> Loop:
        law, coupling = self.rate.law(controller), coupling or self.coupling
        return self.plant.under(replace(law, coupling=coupling) if coupling else law)

    def objective(self, loop: Loop) -> float:
        """The goal's, with the price of the output's movement."""
        return self.aim.objective(loop) + self.movement.price(loop)

    @cached_property
    def old(self) -> Loop | None:
        return None if self.running is None else self.plant.under(self.rate.law(self.running))

    @cached_property
    def _bearable_noise(self) -> float:
        """A valve that noise drives into its limits already gets no more of it."""
        return max(self.movement.bearable, self.movement.noise(self.old) if self.old and self.old.stable else 0.0)

    @cached_property
    def _alternatives(self) -> list[Plant]:
        old = self.old
        if old is None:
            return self.plant.alternatives
        most = _OVERFITTED * old.peak_sensitivity()
        return [plant for plant in self.plant.alternatives if replace(old, plant=plant).peak_sensitivity() < most]

    @cached_property
    def _robustness_margin(self) -> float:
        assert self.certifier
        wanted = 1 / (_INDEPENDENT_WORST * self.limits.max_sensitivity)
        if self.certifier.running is not None and self.old is not None:
            wanted = min(wanted, _OF_RUNNING_MARGIN * self.certifier.assess(self.old.law).robustness)
        return max(wanted, 2 * MIN_MARGIN)

    @cached_property
    def _stability_margin(self) -> float:
        """A conservative proposal need not be safer than the running loop."""
        if not (self.conservative and self.certifier and self.old):
            return _SPARE * MIN_MARGIN
        running = self.certifier.assess(self.old.law).margin
        wanted = min(1 / (_INDEPENDENT * self.limits.max_sensitivity), running)
        return max(wanted, _SPARE * MIN_MARGIN)

    @cached_property
    def _old_noise(self) -> float | None:
        return None if self.old is None else self.old.valve_noise()

    @property
    def _shortest_ti(self) -> float:
        """Below one sample, what ti does depends on the PLC's integration rule and scan time, unless those show."""
        already = isinstance(self.running, Pid) and self.running.ti < self.rate.sample_time
        return 0.0 if already or self.rate.lag else self.rate.sample_time

    def fragile_on_both(self) -> bool:
        """Whether the running loop passes the limit on the certificate's estimate, and surely so on the fit."""
        assert self.old and self.certifier
        surely = self.plant.peak_sensitivity(self.old.law, -_CAUTION) if self.old.stable else np.inf
        limit = self.limits.max_sensitivity
        return surely > limit and self.certifier.assess(self.old.law).nominal < 1 / limit

    def noise_gain(self, loop: Loop) -> float | None:
        return loop.valve_noise() / self._old_noise if self._old_noise else None

    def _changes(self, controller: Controller, law: Law) -> Array:
        """Logarithms of the factors by which the gains move: kp and kp/ti, or else the gain at each frequency."""
        if self.old is None:
            return np.zeros(1)
        if isinstance(controller, Pid) and isinstance(self.running, Pid):
            ratios = np.array([controller.kp / self.running.kp, (controller.ki or 1.0) / (self.running.ki or 1.0)])
            comparable = ratios.min() > 0 and bool(controller.ki) == bool(self.running.ki)
            return np.log(ratios) if comparable else np.full(2, _UNSTABLE)
        return np.asarray(np.log(np.abs(law.response / self.old.law.response)))

    def distance(self, controller: Controller, law: Law) -> float:
        """From the running gains, as a mean square of logarithms."""
        return float(np.mean(self._changes(controller, law) ** 2))

    def evidence_excess(self, loop: Loop) -> float:
        return float(self.evidence_excesses(loop).max())

    def evidence_excesses(self, loop: Loop) -> Array:
        if self.certifier is None:
            return np.array([-np.inf])
        found, least = self.certifier.assess(loop.law), 1 / self.limits.max_sensitivity
        wanted = least / _INDEPENDENT, least / _INDEPENDENT_ONE_SIGMA, self._robustness_margin, self._stability_margin
        peaks = [replace(loop, plant=alternative).peak_sensitivity() for alternative in self._alternatives]
        peaks.append(self.plant.peak_sensitivity(loop.law, _CAUTION))
        excesses = np.subtract(wanted, (found.nominal, found.one_sigma, found.robustness, found.margin))
        return np.minimum([*excesses, *np.log(np.multiply(peaks, least / _CAUTIOUS_SHARE))], _UNSTABLE)

    def narrowing(self, law: Law) -> Array:
        """On FREQUENCIES, the factor by which the certificate's errors must shrink to allow `law`."""
        assert self.certifier is not None
        one_sigma = 1 / (_INDEPENDENT_ONE_SIGMA * self.limits.max_sensitivity)
        return self.certifier.narrowing(law, one_sigma, 1 / (_INDEPENDENT_WORST * self.limits.max_sensitivity))

    def limit_excesses(self, controller: Controller, loop: Loop) -> dict[str, float]:
        """For a stable loop, by the key of each limit that applies."""
        limits, changes = self.limits, self._changes(controller, loop.law)
        excesses = {
            "max_sensitivity": np.log(loop.peak_sensitivity() / (_NOMINAL_SHARE * limits.max_sensitivity)),
            "max_change": np.abs(changes).max() - np.log(limits.max_change),
        }
        if limits.max_noise_gain and self._old_noise:
            excesses["max_noise_gain"] = np.log(loop.valve_noise() / self._old_noise / limits.max_noise_gain)
        if limits.max_overshoot is not None:
            excesses["max_overshoot"] = _OVERSHOOT_SCALE * (loop.overshoot() - max(limits.max_overshoot, _NO_OVERSHOOT))
        bearable = self._bearable_noise / loop.law.kick
        for key, most in (("max_output_noise", limits.max_output_noise), ("output_limits", bearable)):
            if most and most < np.inf:
                excesses[key] = self.movement.noise(loop) / most - 1
        if self.aim.undecided and self.old:
            excesses["goal"] = changes.max()
        if isinstance(controller, Pid):
            excesses["max_derivative"] = controller.td / controller.ti - limits.max_derivative
            excesses["sample_time"] = np.log(self._shortest_ti / controller.ti)
            bounds = self.installation.bounds(controller) if self.installation.bounds else {}
            excesses |= {f"bounds.{key}": excess for key, excess in bounds.items()}
        return {key: float(excess) for key, excess in excesses.items()}

    def violation(self, controller: Controller, loop: Loop) -> float:
        """Zero exactly when every requirement holds."""
        if not loop.stable:
            return _UNSTABLE * 5
        total = np.maximum([*self.limit_excesses(controller, loop).values(), self.evidence_excess(loop)], 0).sum()
        return float(total) if np.isfinite(total) else _UNSTABLE * 5
