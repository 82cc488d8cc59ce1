"""What should these loops run, given that they act on each other?

What each member's study has found makes a network of the loops. On it the proposals are checked, held back, or made
anew as a set. A partner that was not studied counts as one whose data show nothing.
"""

from collections.abc import Mapping
from dataclasses import replace

from vrft_agent.tuning.choice.breaches import held_back
from vrft_agent.tuning.choice.decision import Decision, case_for, room_notes
from vrft_agent.tuning.choice.prediction import gain_of
from vrft_agent.tuning.design import conclude
from vrft_agent.tuning.examination import guarded, refused
from vrft_agent.tuning.health.figures import retune_from
from vrft_agent.tuning.interaction import findings
from vrft_agent.tuning.interaction.appraisal import Appraiser
from vrft_agent.tuning.interaction.joint import JointSearch, Wish
from vrft_agent.tuning.interaction.links import components, joined
from vrft_agent.tuning.interaction.network import Changes, Links, Network
from vrft_agent.tuning.interaction.own_gains import Among
from vrft_agent.tuning.interaction.together import sets_of, write_order
from vrft_agent.tuning.members import Studied
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.verdict import Retune, Verdict

# A change was held back if its loop's own goal is worse off by this logarithm.
_HELD = 0.03


def design_sets(studied: Mapping[str, Studied], at_once: bool = False) -> dict[str, Verdict]:
    """With `at_once`, all the changes of a set go together, even if they would be safe apart."""
    verdicts: dict[str, Verdict] = {}
    for members, links in divided(studied):
        verdicts |= design_set(members, links, at_once)
    return {name: verdicts[name] for name in studied}


def divided(studied: Mapping[str, Studied]) -> list[tuple[dict[str, Studied], Links]]:
    """The sets that can be designed apart, each with its links."""
    links = joined(*({name: getattr(each, key) for name, each in studied.items()} for key in ("seen", "declared")))
    running = {name: each.verdict.running for name, each in studied.items() if each.verdict.running}

    def informed(name: str) -> Studied:
        own = studied[name]
        sideways = (other for other, kind in links[name].items() if kind in ("peer", "downstream"))
        one_way = own.unmoved.union(
            other for other in links[name] if other in studied and name in studied[other].unmoved
        )
        known = {**own.running, **{other: running[other] for other in links[name] if other in running}}
        return replace(own, unsure=tuple(other for other in sideways if other not in one_way), running=known)

    return [({n: informed(n) for n in names}, {n: links[n] for n in names}) for names in components(links)]


def appraiser_of(studied: Mapping[str, Studied], links: Links) -> Appraiser:
    network = Network({name: each.node for name, each in studied.items() if each.node}, links)
    running = {name: gains for each in studied.values() for name, gains in each.running.items()}
    unsure = {
        name: [each for each in studied[name].unsure if each not in network.peers(name)] for name in network.nodes
    }
    return Appraiser(network, running, unsure, {name: each.anchor for name, each in studied.items() if each.anchor})


def among(name: str, studied: Mapping[str, Studied]) -> Among | None:
    """The loop's place in its set. None if it has no partners."""
    members, links = next(each for each in divided(studied) if name in each[0])
    return Among(name, appraiser_of(members, links), tuple(studied[name].declared)) if links[name] else None


def design_set(studied: Mapping[str, Studied], links: Links, at_once: bool = False) -> dict[str, Verdict]:
    try:
        with guarded():
            return _design_set(studied, appraiser_of(studied, links), at_once)
    except Refusal as refusal:
        return {name: refused(_undecided(each), refusal) for name, each in studied.items()}


def _design_set(studied: Mapping[str, Studied], appraiser: Appraiser, at_once: bool) -> dict[str, Verdict]:
    network = appraiser.network
    pairings = {name: findings.pairing(network, name) for name in studied}
    wrong = {name for name, reasons in pairings.items() if reasons and reasons[0].code == "wrong_pairing"}
    wishes = {name: Wish() if name in wrong else studied[name].wish for name in network.nodes if network.links[name]}
    search = JointSearch(appraiser, wishes)
    changes = search.best()
    sets = [list(changes)] if at_once else sets_of(changes, appraiser, search)
    orders = list(filter(None, (write_order({name: changes[name] for name in names}, appraiser) for names in sets)))
    verdicts = {}
    for name, each in studied.items():
        own = {member: changes[member] for order in orders if name in order for member in order}
        if name in wrong:
            verdict = replace(_undecided(each), reasons=(*pairings.pop(name), *each.notes))
        elif name in wishes:
            verdict = _changed(name, each, appraiser, own) if own else _unchanged(name, each, appraiser, search)
        else:
            verdict = each.verdict
        partners = findings.partners_of(name, appraiser, each.declared, own)
        reasons = (*verdict.reasons, *pairings.get(name, ()), *findings.found_note(partners))
        verdicts[name] = replace(verdict, reasons=reasons, partners=partners)
    return verdicts


def _undecided(studied: Studied) -> Verdict:
    """What is left of a lone verdict without its decision."""
    bare = replace(studied.verdict, controller=None, certificate=None, prediction=None, curves=None)
    return replace(bare, verdict="refuse", reasons=studied.notes)


def _bound_to(name: str, network: Network) -> list[str]:
    links = network.links[name]
    return [other for other, kind in links.items() if kind != "downstream"] or list(links)


def _unchanged(name: str, studied: Studied, appraiser: Appraiser, search: JointSearch) -> Verdict:
    """The verdict of a loop that has partners, and gets no new gains."""
    lone, network, wish = studied.verdict, appraiser.network, studied.wish
    in_manual = findings.fragile_in_manual(name, appraiser)
    if lone.verdict == "refuse" or not (lone.controller or in_manual):
        return lone
    wanted = {name: wish.candidate} if wish.candidate else {}
    fault = findings.fault_in(lone.reasons[0]) if wish.urgent else in_manual and in_manual[1]
    if lone.controller and not wanted:
        reason = findings.unchecked(_bound_to(name, network))
    elif appraiser.passed_on_excess(name, wanted) > 0:
        reason = findings.passed_on(fault, appraiser.error_growth(name, wanted), network.related(name, "downstream"))
    elif wanted and not appraiser.unknown(wanted) and search.is_held_by_doubt(name):
        reason = findings.doubted(_bound_to(name, network), fault)
    else:
        reason = findings.withdrawn(_bound_to(name, network), appraiser.unknown(wanted), fault)
    needs = network.nodes[name].needs
    kept = conclude(_undecided(studied), Decision(None, (reason,)), needs, needs.certifier)
    return replace(kept, retune=Retune(0.0)) if reason.code == "held_by_partner" else replace(kept, verdict="refuse")


def _changed(name: str, studied: Studied, appraiser: Appraiser, changes: Changes) -> Verdict:
    """The verdict of a loop whose new gains are among the `changes`, which are in the order of their writes."""
    network, gains, candidate = appraiser.network, changes[name], studied.wish.candidate
    wanted = {name: candidate} if candidate else {}
    if changes == wanted:
        return studied.verdict
    needs = replace(network.nodes[name].needs, coupling=network.coupling(name, changes))
    together, gain = tuple(other for other in changes if other != name), gain_of(gains, needs, needs.aim.cost)
    claim = case_for(gains, needs, needs.aim.cost) or findings.mended(name, appraiser, changes)
    claim = claim or findings.with_the_set(gain, needs.aim.words, together or _bound_to(name, network))
    reasons = [claim, *room_notes(gains, needs, studied.settings)]
    reasons += [findings.together_note(name, list(changes))] if together else []
    if wanted and appraiser.standing(name, changes).objective > appraiser.standing(name, wanted).objective + _HELD:
        reasons.append(findings.held_by(_bound_to(name, network), appraiser.unknown(wanted)))
    decision = Decision(gains, (*reasons, *held_back(gains, needs)))
    return replace(
        conclude(_undecided(studied), decision, needs, needs.certifier),
        retune=retune_from("propose", claim.code, gain.value if gain else None, studied.settings.goal == "averaging"),
        together=together,
        write_order=tuple(changes) if together else (),
    )
