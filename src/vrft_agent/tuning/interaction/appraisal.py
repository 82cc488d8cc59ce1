"""How a set of loops stands under some changes: what it costs, and whether every member stays robust.

A loop that changes meets all the requirements of a lone one, on the plant that the others then leave it. In every other
situation, and for every loop that only feels the change, the same holds, or it is at least no worse off than it runs.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.interaction.network import USUAL, Changes, Network, Situation
from vrft_agent.tuning.response.certificate import MIN_MARGIN
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.data import Array

# An outer loop whose data show nothing is taken to have a complementary sensitivity of up to the first figure, which
# falls off from the second over its integral time. A change of its inner loop may use the third share of its margin.
_UNKNOWN_PEAK, _UNKNOWN_BANDWIDTH, _OF_UNKNOWN_MARGIN = 1.5, 8.0, 0.4
# Beside a peer whose data show nothing, the loop gain rises by no more than this factor, where it passes the second.
SMALL_STEP, _ACTS = 1.5, 0.1
# A loop downstream may act back unseen. A larger step must then bear this many times the plant's gain, as far as that
# loop reaches, with a peak sensitivity that passes the limit by no more than the second factor.
_UNKNOWN_RETURN, _STRONGER_PEAK = 2.0, 1.25
# The everyday error of a loop that upsets others grows by no more than this factor.
_PASSED_ON = 1.15
# "No worse than it runs" is meant to within this much, which keeps the running gains themselves off the constraint.
_SAME = 0.01
# Any change brings the doubt of its coupling, which the running gains lack. So the wider bands may lose this much.
_DOUBT = 0.05
# A peak sensitivity that passes its limit by this many standard errors is charged for, with this weight on the square
# of the logarithm: 12% over the limit is worth a change.
_SURELY, _FRAGILITY = 2.0, 15.0
# Where the loop gain is high, only the plant's sign matters, and no tuning changes that. So with peers in manual the
# coupling's error counts there up to this share, and does not hide what happens at the crossover.
_SIGN_KEPT = 0.2
# The first of a requirement's evidence: the independent estimate, and that a standard error away.
_NARROW_BANDS = 2
_FAR, _REMEMBERED = 30.0, 256


@dataclass(frozen=True, eq=False)
class Standing:
    """One loop in one situation."""

    needs: Requirements
    loop: Loop

    @cached_property
    def peak(self) -> float:
        return self.loop.peak_sensitivity() if self.loop.stable else math.inf

    @cached_property
    def sure_peak(self) -> float:
        """With the coupling as kind as the data allow."""
        law = self.loop.law
        assert law.coupling
        doubt = _SURELY * law.coupling.error * np.abs(self.loop.plant.response * law.response)
        return float(1 / (np.abs(1 + self.loop.gain) + doubt).min()) if self.loop.stable else _FAR

    @cached_property
    def evidence(self) -> Array:
        return self.needs.evidence_excesses(self.loop)

    @cached_property
    def margin(self) -> float:
        assert self.needs.certifier
        return self.needs.certifier.assess(self.loop.law).margin if self.loop.stable else -1.0

    @cached_property
    def cost(self) -> float:
        """A logarithm, like `objective`."""
        return self.needs.aim.cost(self.loop) if self.loop.stable else _FAR

    @cached_property
    def objective(self) -> float:
        return self.needs.objective(self.loop) if self.loop.stable else _FAR


class Appraiser:
    """`running` holds what unknown partners run, and `unsure` each loop's partners that may act back unseen.

    A small step is measured from a loop's gains in `anchors`, if it has some there.
    """

    def __init__(
        self,
        network: Network,
        running: Mapping[str, Controller],
        unsure: Mapping[str, Collection[str]],
        anchors: Changes,
    ) -> None:
        self.network, self._running, self._unsure, self._anchors = network, running, unsure, anchors
        self._influences = {name: sorted(network.influences(name)) for name in network.nodes}
        self._standing = lru_cache(_REMEMBERED)(self._stand)
        self._as_it_runs = lru_cache(None)(lambda name, situation: self._stand(name, situation, ()))

    def _stand(self, name: str, situation: Situation, changes: tuple[tuple[str, Controller], ...]) -> Standing:
        node, new = self.network.nodes[name], dict(changes)
        loop = node.needs.loop(new.get(name, node.running), coupling := self.network.coupling(name, new, situation))
        if situation:
            most = np.abs(coupling.value) * np.maximum(_SIGN_KEPT, 1 / np.abs(loop.gain))
            loop = replace(loop, law=replace(loop.law, coupling=replace(coupling, error=np.fmin(coupling.error, most))))
        return Standing(node.needs, loop)

    def standing(self, name: str, changes: Changes, situation: Situation = USUAL) -> Standing:
        felt = tuple((each, changes[each]) for each in self._influences[name] if each in changes)
        return self._standing(name, situation, felt) if felt else self._as_it_runs(name, situation)

    def standings(self, name: str, changes: Changes) -> dict[Situation, Standing]:
        return {each: self.standing(name, changes, each) for each in self.network.situations(name)}

    def peak(self, name: str, changes: Changes) -> float:
        return max(each.peak for each in self.standings(name, changes).values())

    def affected(self, names: Collection[str]) -> list[str]:
        return [name for name, influences in self._influences.items() if not set(names).isdisjoint(influences)]

    def fragility(self, name: str, changes: Changes) -> float:
        """To add to the logarithm of a cost."""
        limit = self.network.nodes[name].needs.limits.max_sensitivity
        peak = max(each.sure_peak for each in self.standings(name, changes).values())
        return _FRAGILITY * math.log(max(peak / limit, 1)) ** 2

    def own_excesses(self, name: str, changes: Changes) -> Array:
        """For a loop that changes. Like all excesses, each is positive where its requirement fails."""
        usual = self.standing(name, changes)
        limits = usual.needs.limit_excesses(changes[name], usual.loop)
        return _bounded([*limits.values(), *usual.evidence], usual)

    def felt_excesses(self, name: str, changes: Changes) -> Array:
        """In the situations that `own_excesses` leaves."""
        parts = [np.empty(0)]
        for situation, new in self.standings(name, changes).items():
            if name not in changes or situation != USUAL:
                old = self.standing(name, {}, situation)
                peak = math.log(min(new.peak, _FAR) / max(min(old.peak, _FAR), new.needs.limits.max_sensitivity))
                evidence = new.evidence - np.maximum(old.evidence + _DOUBT, 0)
                margin = _least_margin(old) - new.margin
                asked = [margin, *evidence] if self._vouches(name, changes) else evidence[:_NARROW_BANDS]
                parts.append(_bounded([peak - _SAME, *asked], new))
        return np.concatenate(parts)

    def _vouches(self, name: str, changes: Changes) -> bool:
        """Whether the set's stability rests on this loop's certificate.

        Peers share their poles, so the one that changes speaks for both. An inner loop cannot speak for its outer one.
        """
        return not changes.keys().isdisjoint((name, *self.network.below(name)))

    def error_growth(self, name: str, changes: Changes) -> float:
        """The factor on the loop's everyday error."""
        replay = self.network.nodes[name].replay
        old, new = (replay.error(self.standing(name, each).loop) if replay else 1.0 for each in ({}, changes))
        return new / old if old else 1.0

    def passed_on_excess(self, name: str, changes: Changes) -> float:
        """Nothing here says what the loops downstream can bear, so they must not get much more than they do."""
        if name not in changes or not self.network.related(name, "downstream"):
            return -_FAR
        return math.log(self.error_growth(name, changes) / _PASSED_ON)

    def unknown_excesses(self, name: str, changes: Changes) -> Iterator[tuple[str, float]]:
        """For each partner whose data show nothing, by how much the change is more than a small step."""
        network = self.network
        for outer in network.related(name, "outer"):
            if outer not in network.nodes:  # the small-gain theorem, on a bound of its response
                new, old = (network.setpoint_response(name, each, name).value for each in (changes, self._anchors))
                yield (
                    outer,
                    float(np.max(np.abs(new / old - 1) * _UNKNOWN_PEAK * self._reach(outer, name)))
                    - _OF_UNKNOWN_MARGIN,
                )
        for other in self._unsure.get(name, ()):
            node, loop = network.nodes[name], self.standing(name, changes).loop
            rise = np.abs(loop.law.acting / node.needs.rate.law(self._anchors.get(name, node.running)).response)
            excess = math.log(float(np.max(rise, where=np.abs(loop.gain) > _ACTS, initial=1.0)) / SMALL_STEP)
            if network.links[name][other] == "downstream":
                stronger = loop.gain * (_UNKNOWN_RETURN ** self._reach(other, name))
                peak = float(1 / np.abs(1 + stronger).min())
                excess = min(excess, math.log(peak / (_STRONGER_PEAK * node.needs.limits.max_sensitivity)))
            yield other, excess

    def _reach(self, unknown: str, by: str) -> Array:
        """On the grid of the loop `by`: 1 inside the bandwidth that an unknown loop may have, and less above."""
        pid = self._running.get(unknown)
        corner = _UNKNOWN_BANDWIDTH / pid.ti if isinstance(pid, Pid) and pid.ki else np.inf
        return np.asarray(np.minimum(corner / self.network.nodes[by].frequencies, 1))

    def unknown(self, changes: Changes) -> list[str]:
        """The partners whose data show nothing, and for which the `changes` are more than a small step."""
        excesses = (pair for name in self.affected(changes) for pair in self.unknown_excesses(name, changes))
        return list(dict.fromkeys(partner for partner, excess in excesses if excess > 0))

    def uncertified(self, changes: Changes) -> Iterator[tuple[str, Situation]]:
        """Where stability is not established. A loop that keeps its gains needs no more margin than it has."""
        for name in self.affected(changes):
            for situation, new in self.standings(name, changes).items():
                own = name in changes and situation == USUAL
                least = MIN_MARGIN if own else _least_margin(self.standing(name, {}, situation))
                if not new.loop.stable or (self._vouches(name, changes) and new.margin < least):
                    yield name, situation


def _least_margin(running: Standing) -> float:
    return min(MIN_MARGIN, running.margin - _SAME)


def _bounded(excesses: list[float], standing: Standing) -> Array:
    return np.fmax(np.fmin(excesses, _FAR), -_FAR) if standing.loop.stable else np.full(len(excesses), _FAR)
