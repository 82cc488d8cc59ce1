"""One loop among others: its design as a lone loop, and what its data say of the rest."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.design import designed
from vrft_agent.tuning.examination import Examination, guarded
from vrft_agent.tuning.interaction.answers import Answer, estimate_answer
from vrft_agent.tuning.interaction.joint import Wish
from vrft_agent.tuning.interaction.links import Cascade, cascade_of
from vrft_agent.tuning.interaction.node import Node
from vrft_agent.tuning.interaction.replay import replay_of
from vrft_agent.tuning.loads.partner_tests import upset_rows
from vrft_agent.tuning.loads.selection import answering
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.member import Member, Neighbour
from vrft_agent.tuning.terms.partner import SETPOINT_SUFFIX, Relation
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Reason, Verdict

# Each peer doubles the situations in which a loop must be robust.
_MOST_PEERS = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Studied:
    """A loop's `verdict` as a lone one, and what its data say of the others. It holds no rows.

    `notes` are the reasons that any verdict on these data gives. `node` is None where they do not show the plant.
    They show partners that were `seen`, and that its moves leave others `unmoved`. A partner is `unsure` if nothing
    rules out that the two act on each other, which takes the partner's study to tell.
    """

    verdict: Verdict
    settings: Settings
    notes: tuple[Reason, ...] = ()
    node: Node | None = None
    wish: Wish = field(default_factory=Wish)
    seen: Mapping[str, Relation] = field(default_factory=dict)
    unmoved: frozenset[str] = frozenset()
    unsure: tuple[str, ...] = ()
    declared: Mapping[str, Relation] = field(default_factory=dict)
    running: Mapping[str, Controller] = field(default_factory=dict)
    anchor: Controller | None = None


def study_member(name: str, member: Member, second: LoopData | None = None) -> Studied:
    """The costly part, which needs no other member's result."""
    cascade = cascade_of(name, member)
    lone = designed(apart_from(cascade, member), member.settings, member.installation, second)
    effects, answers = _effects(lone.examined, _could_be_peers(name, member, cascade), member.declared)
    seen: dict[str, Relation] = {other: "downstream" for other, effect in effects.items() if effect}
    seen.update(dict.fromkeys(cascade.inner, "inner"))
    seen.update(dict.fromkeys(cascade.outer, "outer"))
    return Studied(
        verdict=lone.verdict,
        settings=member.settings,
        notes=lone.examined.verdict.reasons,
        node=_node(lone.examined, lone.needs, answers) if lone.needs else None,
        wish=_wish(lone.verdict, member),
        seen=seen,
        unmoved=frozenset(effects.keys() - seen.keys() if lone.examined.study else ()),
        declared=member.declared,
        running=member.running,
        anchor=member.anchor,
    )


def apart_from(cascade: Cascade, member: Member) -> LoopData:
    """The loops of its own cascade only repeat a loop's signals, so they are no loads."""
    repeats = {each + ending for each in cascade.relatives for ending in ("", SETPOINT_SUFFIX)}
    loads = {load: x for load, x in member.data.loads.items() if load not in repeats}
    upset = upset_rows(member.data, (each.r for name, each in member.neighbours.items() if name not in cascade.outer))
    return replace(member.data, loads=loads, upset=upset.astype(float) if upset.any() else None)


def _could_be_peers(name: str, member: Member, cascade: Cascade) -> dict[str, Neighbour]:
    """The declared ones, and the likes of this one: masters for a master, and inner loops for an inner loop.

    What an inner loop does to a master, its own master does too. Siblings move together, so nothing tells them apart.
    """
    alike = {other for other in member.neighbours if (name in cascade.led) == (other in cascade.led)} - cascade.siblings
    return {
        other: each
        for other, each in member.neighbours.items()
        if other not in cascade.relatives and (member.declared.get(other) == "peer" or other in alike)
    }


def _effects(
    examined: Examination, others: Mapping[str, Neighbour], declared: Mapping[str, Relation]
) -> tuple[dict[str, float], dict[str, Answer]]:
    """How much the loop's moves upset each of the `others` that shows it, and how the likeliest peers answer them."""
    effects: dict[str, float] = {}
    with suppress(Refusal), guarded():
        effects = answering(examined.screened, {other: (each.r, each.y) for other, each in others.items()})
        grouped = [other for other in effects if declared.get(other) == "peer"]
        wanted = [other for other in effects if effects[other] or (other in grouped and len(grouped) <= _MOST_PEERS)]
        wanted.sort(key=lambda other: other not in grouped)
        peers = {other: others[other] for other in wanted[:_MOST_PEERS]} if examined.study else {}
        answers = {other: estimate_answer(examined.screened, other, peers) for other in peers}
        return effects, {other: answer for other, answer in answers.items() if answer}
    return effects, {}


def _node(examined: Examination, needs: Requirements, answers: Mapping[str, Answer]) -> Node | None:
    """None where nobody has said what the loop runs."""
    nominal, stretches = examined.screened.nominal_controller, examined.screened.stretches
    replay = replay_of(stretches, needs.rate.factor, needs.loop(nominal)) if nominal else None
    return Node(needs, answers, replay) if needs.old else None


def _wish(verdict: Verdict, member: Member) -> Wish:
    if member.fixed:
        return Wish()
    code, settings = verdict.reasons[0].code, member.settings
    settled = verdict.verdict != "refuse" or code == "no_feasible_controller"
    tunable = isinstance(verdict.running, Pid) and settings.structure != "arx" and settings.reference == "auto"
    free = settled and tunable and not (settings.goal_is_open and verdict.controller is None)
    return Wish(verdict.controller, free, urgent=bool(verdict.controller) and code != "improves_performance")
