"""What would gains of a person's own do, and are they safe?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from vrft_agent.tuning.choice import prediction
from vrft_agent.tuning.choice.breaches import breaches
from vrft_agent.tuning.choice.levels import fault
from vrft_agent.tuning.choice.pace import paced
from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.diagnosis import misfit
from vrft_agent.tuning.examination import examine, guarded, plant_model, refused
from vrft_agent.tuning.interaction.links import cascade_of
from vrft_agent.tuning.interaction.own_gains import Among
from vrft_agent.tuning.members import Studied, apart_from
from vrft_agent.tuning.sets import among
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.installation import PLAIN, Installation
from vrft_agent.tuning.terms.member import Member
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Breach, Certificate, Reason, Verdict


def check(data: LoopData, settings: Settings, candidates: Sequence[Controller]) -> list[Certificate]:
    """For each candidate, whether the data establish that it stabilises the loop. Limits play no part."""
    steering = Steering(data, settings, PLAIN, candidates)
    return [steering.certify(candidate) for candidate in candidates]


@dataclass(frozen=True)
class Appraisal:
    """`verdict` shows the gains as a proposal would. It refuses them unless they are certified."""

    verdict: Verdict
    certificate: Certificate
    breaches: tuple[Breach, ...] = ()

    @property
    def within_limits(self) -> bool:
        return self.verdict.prediction is not None and not self.breaches


class Steering:
    """Studies the data once, and then answers for any gains at little cost. `candidates` show what form they have.

    `partners` is the loop's set, if it has one.
    """

    def __init__(
        self,
        data: LoopData,
        settings: Settings,
        installation: Installation,
        candidates: Sequence[Controller],
        partners: Among | None = None,
    ) -> None:
        self._partners = partners
        examined = examine(data, settings, candidates=candidates or [Pid(1.0, 1.0)])
        self._verdict, self._needs = examined.verdict, None
        if examined.study:
            try:
                with guarded():
                    needs = examined.requirements(settings, installation)
                    self._needs = replace(needs, certifier=examined.study.certifier)
            except Refusal as refusal:
                self._verdict = refused(self._verdict, refusal)

    @property
    def running(self) -> Controller | None:
        return self._verdict.running

    @property
    def refusal(self) -> Reason | None:
        """Why these data can judge no gains at all, if they cannot."""
        return None if self._needs else self._verdict.reasons[0]

    def certify(self, candidate: Controller) -> Certificate:
        if not (self._needs and self._needs.certifier):
            return Certificate(False, self._verdict.reasons[:1])
        try:
            with guarded():
                alone = self._needs.certifier.certify(self._needs.rate.law(candidate))
                objection = self._partners.objection(candidate) if alone.certified and self._partners else None
                return replace(alone, certified=False, reasons=(objection,)) if objection else alone
        except Refusal as refusal:
            return Certificate(False, (refusal.reason,))

    def appraise(self, candidate: Controller) -> Appraisal:
        certificate, needs = self.certify(candidate), self._needs
        verdict = replace(self._verdict, controller=candidate, certificate=certificate, route=None, estimate=None)
        if needs is None:
            return Appraisal(verdict, certificate)
        verdict = replace(verdict, reasons=(*certificate.reasons, *verdict.reasons), progress=1.0)
        try:
            with guarded():
                return _shown(verdict, certificate, candidate, needs, self._partners)
        except Refusal:
            return Appraisal(verdict, certificate)

    def paced(self, base: Pid, slowness: float) -> Pid | None:
        """Gains like `base` that make the closed loop that many times as slow, if there are any."""
        try:
            with guarded():
                return paced(base, slowness, self._needs) if self._needs else None
        except Refusal:
            return None


def steering_among(
    name: str, member: Member, studied: Mapping[str, Studied], candidates: Sequence[Controller]
) -> Steering:
    """For one of the `studied` loops."""
    data = apart_from(cascade_of(name, member), member)
    return Steering(data, member.settings, member.installation, candidates, among(name, studied))


def _shown(
    verdict: Verdict, certificate: Certificate, candidate: Controller, needs: Requirements, partners: Among | None
) -> Appraisal:
    """Gains that either estimate calls unstable get no prediction, and so no proposal."""
    assert needs.certifier
    loop = needs.loop(candidate)
    verdict = replace(verdict, plant=plant_model(needs))
    if not loop.stable or certificate.reasons[0].code == "unstable":
        doubt = Reason("not_enough_evidence", "The fitted plant is unstable with these gains. Do not use them.")
        return Appraisal(replace(verdict, reasons=(doubt,) * certificate.certified + verdict.reasons), certificate)
    broken = breaches(candidate, needs)
    if wrong := fault(needs, loop):
        broken.append(Breach("goal", wrong))
    broken += partners.breaches(candidate) if partners else []
    warnings = [Reason("breaks_limit", breach.message) for breach in broken]
    verdict = replace(
        verdict,
        verdict="propose" if certificate.certified else "refuse",
        reasons=(verdict.reasons[0], *warnings, *misfit.instability_warning(needs.plant), *verdict.reasons[1:]),
        partners=partners.partners(candidate) if partners else (),
        prediction=prediction.predict(needs, loop.law),
        curves=prediction.curves(needs, loop.law, needs.certifier),
    )
    return Appraisal(verdict, certificate, tuple(broken))
