"""What a survey of an export found, as the terminal and the site report both show it."""

from collections.abc import Sequence
from dataclasses import dataclass

from vrft_agent.agent.config import LoopConfig
from vrft_agent.agent.reports import partners, tables
from vrft_agent.agent.reports.subject import Subject
from vrft_agent.tuning.health.spread import Group
from vrft_agent.tuning.terms.wording import listed_text


@dataclass(frozen=True)
class Surveyed:
    """A loop that could not be read has no `priority` and no health, and its `action` says why."""

    subject: Subject
    config: LoopConfig
    notes: tuple[str, ...]
    priority: float | None
    action: str

    @property
    def gains(self) -> tuple[str, str] | None:
        """The proposed gains and the running ones, as the faceplate shows them."""
        verdict = self.subject.verdict
        if verdict.verdict != "propose" or verdict.controller is None:
            return None
        new, old = (tables.gains_text(self.subject, each) for each in (verdict.controller, verdict.running))
        return new, f"{old} (estimated)" if verdict.running_estimated else old


@dataclass(frozen=True)
class Survey:
    """The `loops` of the file named `source`, worst first. The `notes` hold for all of them."""

    source: str
    loops: Sequence[Surveyed]
    notes: tuple[str, ...]
    swings: Sequence[Group]

    @property
    def sets(self) -> list[tuple[str, ...]]:
        """The loops whose proposals go together, in the order of their writes."""
        verdicts = (loop.subject.verdict for loop in self.loops)
        return list(dict.fromkeys(verdict.write_order for verdict in verdicts if verdict.together))

    @property
    def interactions(self) -> list[str]:
        """A sentence for each cascade, each pair, and each loop that upsets others."""
        cascades: dict[tuple[str, str], str] = {}
        pairs: dict[frozenset[str], str] = {}
        upsets = []
        for subject in (loop.subject for loop in self.loops):
            for partner in partners.coupled(subject.verdict):
                both, origin = (subject.loop, partner.name), partners.origin(partner)
                if partner.relation != "peer":
                    outer, inner = both if partner.relation == "inner" else both[::-1]
                    cascades[outer, inner] = f"{outer} sets the setpoint of {inner} ({origin})."
                elif frozenset(both) not in pairs or partner.relative_gain is not None:
                    gain = "" if partner.relative_gain is None else f"; relative gain {partner.relative_gain:.2f}"
                    pairs[frozenset(both)] = f"{listed_text(sorted(both))} act on each other ({origin}{gain})."
            if upset := [each.name for each in subject.verdict.partners if each.relation == "downstream"]:
                upsets.append(f"{subject.loop} upsets {listed_text(upset)}.")
        return [*cascades.values(), *pairs.values(), *upsets]
