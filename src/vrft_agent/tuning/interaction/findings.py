"""What a verdict says of a loop's partners."""

import math
from collections.abc import Collection, Iterable, Sequence

from vrft_agent.tuning.choice.decision import FRAGILE
from vrft_agent.tuning.interaction.appraisal import Appraiser
from vrft_agent.tuning.interaction.network import Changes, Network, Situation
from vrft_agent.tuning.response.certificate import BAND_ERRORS
from vrft_agent.tuning.terms.partner import Partner
from vrft_agent.tuning.terms.verdict import Interval, Reason
from vrft_agent.tuning.terms.wording import listed_text

# Below this relative gain, the other pairing of two outputs and two measurements has the larger one.
_OTHER_WAY = 0.5

_FOUND = {
    "inner": "The setpoint of {} follows this loop's output.",
    "outer": "This loop's setpoint follows the output of {}.",
    "peer": "This loop and {} act on each other.",
    "downstream": "This loop's moves upset {}.",
}


def relative_gain(network: Network, name: str, peer: str) -> tuple[float, float] | None:
    """With its standard error, where its band is narrower than itself, or than 1."""
    if name not in network.nodes or peer not in network.peers(name):
        return None
    coupling = network.coupling(name, {}, (peer,))
    value, error = float(coupling.value[0].real), float(coupling.error[0])
    return (value, error) if BAND_ERRORS * error < max(abs(value), 1) else None


def partners_of(name: str, appraiser: Appraiser, declared: Collection[str], changes: Changes) -> tuple[Partner, ...]:
    """With the effect of the `changes` on each."""
    network, partners = appraiser.network, []
    for other, relation in network.links[name].items():
        old = new = ratio = None
        if other in network.nodes and relation != "downstream":
            old, new = (_finite(appraiser.peak(other, each)) for each in ({}, changes))
            costs = [appraiser.standing(other, each).cost for each in ({}, changes)]
            ratio = math.exp(costs[1] - costs[0]) if old and new else None
        gain = relative_gain(network, name, other)
        effect = (new, ratio) if changes else (None, None)
        partners.append(Partner(other, relation, other not in declared, old, *effect, gain[0] if gain else None))
    return tuple(partners)


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def found_note(partners: Sequence[Partner]) -> list[Reason]:
    by_relation = {relation: [p.name for p in partners if p.found and p.relation == relation] for relation in _FOUND}
    sentences = [_FOUND[relation].format(listed_text(names)) for relation, names in by_relation.items() if names]
    return [Reason("partners_found", f"The data show other loops at work. {' '.join(sentences)}")] if sentences else []


def pairing(network: Network, name: str) -> list[Reason]:
    """A relative gain that is surely below zero, or below a half."""
    reasons: list[Reason] = []
    for peer in network.links[name]:
        value, error = relative_gain(network, name, peer) or (1.0, 0.0)
        about = f"The relative gain of this loop and {peer} is {value:.2g}"
        if value + BAND_ERRORS * error < 0:
            message = (
                f"{about}: the pairing is wrong. The plant's gain changes its sign when the other loop goes to manual, "
                "and no tuning cures that. Give each of the two loops the other's output."
            )
            reasons.insert(0, Reason("wrong_pairing", message))
        elif value + BAND_ERRORS * error < _OTHER_WAY:
            message = f"{about}, so each output has more effect on the other measurement. Consider swapping them."
            reasons.append(Reason("poor_pairing", message))
    return reasons


def fragile_in_manual(name: str, appraiser: Appraiser) -> tuple[Situation, str] | None:
    """Where the running gains surely leave too little margin with a peer in manual, and the words for that."""
    situation, old = max(appraiser.standings(name, {}).items(), key=lambda pair: pair[1].sure_peak)
    if not (situation and old.sure_peak > FRAGILE * old.needs.limits.max_sensitivity):
        return None
    state = f"has a peak sensitivity of {old.peak:.2f}" if old.loop.stable else "is unstable"
    return situation, f"With {listed_text(situation)} in manual, the running tuning {state}."


def mended(name: str, appraiser: Appraiser, changes: Changes) -> Reason | None:
    """The case for gains that make the loop robust with a peer in manual."""
    if (fault := fragile_in_manual(name, appraiser)) is None:
        return None
    old, new = (appraiser.standing(name, each, fault[0]).peak for each in ({}, changes))
    cure = f"The new gains bring the peak sensitivity there to {new:.2f}."
    return Reason("improves_robustness", f"{fault[1]} {cure}") if new < old else None


def with_the_set(improvement: Interval | None, words: str, others: Iterable[str]) -> Reason:
    """The case for gains that would not be worth a change by themselves. `words` name the loop's cost."""
    if improvement and improvement.low > 0:
        cut = f"The new gains cut {words} by about {improvement.value:.0%}."
        return Reason("improves_performance", f"{cut} With {listed_text(others)}, that is worth a change.")
    return Reason(
        "helps_partner", f"These gains are for the sake of {listed_text(others)}, which they leave better off."
    )


def together_note(name: str, order: Sequence[str]) -> Reason:
    return Reason(
        "together",
        f"These gains are certified only together with those for {listed_text(n for n in order if n != name)}. Put "
        f"them all in, in the order {', '.join(order)}, and take them back in the reverse order.",
    )


def small_step(unknown: Iterable[str]) -> str:
    names = listed_text(unknown)
    return f"the data do not show what a change does to {names}. Step the setpoint of {names}, or let it be tested."


def held_by(partners: Iterable[str], unknown: Collection[str]) -> Reason:
    if unknown:
        return Reason("held_back", f"This is only a small step, because {small_step(unknown)}")
    return Reason("held_back", f"The change stops where this loop and {listed_text(partners)} stay robust as a set.")


def fault_in(case: Reason) -> str:
    """A case for gains that mend a fault names the fault first."""
    return case.message.partition(". ")[0].rstrip(".") + "."


def unchecked(partners: Iterable[str]) -> Reason:
    return Reason(
        "not_enough_evidence",
        "Other gains would suit this loop alone. It is to keep its own, so they were not tried with "
        f"{listed_text(partners)}.",
    )


def doubted(partners: Iterable[str], fault: str | None) -> Reason:
    return Reason(
        "too_lively" if fault else "not_enough_evidence",
        f"{fault or 'Better gains seem to exist.'} The data cannot certify new ones beside {listed_text(partners)}. "
        "Log more setpoint steps on each of these loops.",
    )


def passed_on(fault: str | None, growth: float, downstream: Iterable[str]) -> Reason:
    return Reason(
        "partner_at_risk",
        f"{fault or 'Other gains would follow steps better.'} But those for a lone loop would make its everyday "
        f"error {growth:.1f} times as large, and {listed_text(downstream)} would feel that. If they can bear it, try "
        "gentler gains with `check`. Otherwise allow a PID, or raise max_sensitivity.",
    )


def withdrawn(partners: Iterable[str], unknown: Collection[str], fault: str | None) -> Reason:
    """Why a loop gets no proposal, though it would if it were alone, or though it has a `fault`."""
    if unknown:
        return Reason("partner_unknown", f"Other gains would do better here, but {small_step(unknown)}")
    names = listed_text(partners)
    if fault:
        return Reason(
            "partner_at_risk",
            f"{fault} No gains were found that keep this loop and {names} robust as a set. Detune the faster of them "
            "by hand, a little at a time, and log setpoint steps on each.",
        )
    return Reason(
        "held_by_partner",
        f"Alone, this loop could be tuned more tightly. Beside {names} there is little to gain. Leave it as it is.",
    )
