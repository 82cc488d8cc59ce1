"""What gains of a person's own would do to the rest of the loop's set."""

from dataclasses import dataclass

from vrft_agent.tuning.interaction import findings
from vrft_agent.tuning.interaction.appraisal import Appraiser
from vrft_agent.tuning.interaction.network import USUAL, Changes, Situation
from vrft_agent.tuning.terms.controller import Controller
from vrft_agent.tuning.terms.partner import Partner
from vrft_agent.tuning.terms.verdict import Breach, Reason
from vrft_agent.tuning.terms.wording import listed_text

# A peak sensitivity is past its limit, or higher than it was, from this factor on.
_CLEARLY = 1.03


@dataclass(frozen=True, eq=False)
class Among:
    """The loop with this `name`, whose `declared` partners are the configuration's."""

    name: str
    appraiser: Appraiser
    declared: tuple[str, ...]

    def objection(self, gains: Controller) -> Reason | None:
        """Why the set is not certified stable with these gains, if it is not."""
        appraiser, changes = self.appraiser, self._changes(gains)
        if self.name not in appraiser.network.nodes:
            return Reason("partner_unknown", "The data do not show how this loop acts on its partners.")
        if unknown := appraiser.unknown(changes):
            return Reason("partner_unknown", f"This is more than a small step, and {findings.small_step(unknown)}")
        for name, situation in appraiser.uncertified(changes):
            return Reason(
                "partner_at_risk",
                f"These gains suit this loop alone, but the data cannot establish that {_in(name, situation)} "
                "stays stable with them. Stay closer to the running gains.",
            )
        return None

    def breaches(self, gains: Controller) -> list[Breach]:
        appraiser, changes, broken = self.appraiser, self._changes(gains), []
        for name in appraiser.affected(changes):
            standings = appraiser.standings(name, changes).items()
            others = {situation: each for situation, each in standings if (name, situation) != (self.name, USUAL)}
            if others:
                worst = max(others, key=lambda situation: others[situation].peak)
                new, old = others[worst], appraiser.standing(name, {}, worst)
                if new.loop.stable and new.peak > _CLEARLY * max(old.peak, limit := new.needs.limits.max_sensitivity):
                    message = f"The peak sensitivity of {_in(name, worst)} is {new.peak:.2f}; the limit is {limit:g}."
                    broken.append(Breach("partners", message))
        if changes and appraiser.passed_on_excess(self.name, changes) > 0:
            growth, felt = (
                appraiser.error_growth(self.name, changes),
                appraiser.network.related(self.name, "downstream"),
            )
            message = f"The everyday error grows {growth:.1f}-fold, and {listed_text(felt)} would feel that."
            broken.append(Breach("partners", message))
        return broken

    def partners(self, gains: Controller) -> tuple[Partner, ...]:
        return findings.partners_of(self.name, self.appraiser, self.declared, self._changes(gains))

    def _changes(self, gains: Controller) -> Changes:
        return {self.name: gains} if self.name in self.appraiser.network.nodes else {}


def _in(name: str, situation: Situation) -> str:
    return f"{name}, with {listed_text(situation)} in manual," if situation else name
