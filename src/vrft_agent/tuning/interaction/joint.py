"""Chooses gains for a set of loops: the lowest sum of their goals' logarithms, with every member robust.

It is a block coordinate descent. Each loop first goes as far toward its own best gains as its partners allow, the inner
loops ahead. Then loops are moved together, which frees those that held each other back. A change that does not earn an
operator's attention is dropped.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from vrft_agent.tuning.choice.search import TIE_BREAK, PidSpace, slsqp
from vrft_agent.tuning.interaction.appraisal import Appraiser
from vrft_agent.tuning.interaction.network import Changes
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.data import Array

# What a change must gain the set, as logarithms of its cost: as much as a lone loop's must, or less if the loop's own
# design has made its case. To leave a fault unmended costs the third figure.
_TOLL, _OWN_TOLL, _UNMENDED = 0.16, 0.05, 1.0
# A sound loop's cost may rise by this logarithm for the sake of its partners'.
_SACRIFICE = 0.1
# The shares of a loop's own change from which a search starts.
_SHARES = (1.0, 0.7, 0.4, 0.15, 0.0)
# The most loops that are moved together.
_BLOCK = 4


@dataclass(frozen=True)
class Wish:
    """What a loop's own design proposed, if anything. It is `urgent` if that mends a fault.

    Unless the loop is `free`, it gets its `candidate`, a share of that change, or nothing.
    """

    candidate: Controller | None = None
    free: bool = False
    urgent: bool = False


class JointSearch:
    def __init__(self, appraiser: Appraiser, wishes: Mapping[str, Wish]) -> None:
        self._appraiser, self._nodes, self._wishes = appraiser, appraiser.network.nodes, wishes
        self._allowance = cache(self._own_allowance)

    def best(self) -> Changes:
        network, changes = self._appraiser.network, dict[str, Controller]()
        names = sorted(self._wishes, key=lambda name: len(network.below(name)))
        for name in names:
            if self._wishes[name].candidate:
                changes = self._better(changes, self._alone(name, changes))
        for block in self._blocks([name for name in names if self._wishes[name].free], changes):
            changes = self._better(changes, self._pruned(self._descend(block, changes), block))
        return self._held(changes)

    def excesses(self, name: str, changes: Changes) -> Array:
        """All that the `changes` must keep to at one loop."""
        appraiser = self._appraiser
        own = appraiser.own_excesses(name, changes) - self._allowance(name) if name in changes else np.empty(0)
        others = [appraiser.passed_on_excess(name, changes), *dict(appraiser.unknown_excesses(name, changes)).values()]
        loss = appraiser.standing(name, changes).cost - appraiser.standing(name, {}).cost - _SACRIFICE
        sound = not self._wishes[name].urgent and appraiser.fragility(name, {}) < _TOLL
        return np.concatenate([own, appraiser.felt_excesses(name, changes), others, [loss] * sound])

    def admits(self, changes: Changes) -> bool:
        return all(np.all(self.excesses(name, changes) <= 0) for name in self._appraiser.affected(changes))

    def is_held_by_doubt(self, name: str) -> bool:
        """Whether a share of the loop's own change would be worth making, if the estimates were certain."""
        appraiser, names = self._appraiser, self._appraiser.affected([name])

        def tempts(changes: Changes) -> bool:
            most = {n: max(appraiser.peak(n, {}), self._nodes[n].needs.limits.max_sensitivity) for n in names}
            robust = all(appraiser.peak(each, changes) <= most[each] for each in names)
            return robust and self._value(changes, names) < self._value({}, names) - _TOLL

        return self._wishes[name].free and any(tempts({name: pid}) for pid in self._part_way(name))

    def _own_allowance(self, name: str) -> Array | float:
        """A mend that its own design could take only part of the way need go no further here."""
        candidate, needs = self._wishes[name].candidate, self._nodes[name].needs
        if candidate is None or not needs.violation(candidate, needs.loop(candidate)):
            return 0.0
        return np.maximum(self._appraiser.own_excesses(name, {name: candidate}), 0)

    def _value(self, changes: Changes, names: Sequence[str]) -> float:
        total = 0.0
        for name in names:
            usual, wish = self._appraiser.standing(name, changes), self._wishes[name]
            total += usual.objective + self._appraiser.fragility(name, changes)
            if name in changes:
                total += TIE_BREAK * usual.needs.distance(changes[name], usual.loop.law)
                total += _OWN_TOLL if wish.candidate else _TOLL
            else:
                total += _UNMENDED * wish.urgent
        return total

    def _better(self, old: Changes, new: Changes | None) -> dict[str, Controller]:
        names = self._appraiser.affected(
            [name for name in {*old, *(new or ())} if old.get(name) != (new or old).get(name)]
        )
        return dict(new if new is not None and self._value(new, names) < self._value(old, names) else old)

    def _alone(self, name: str, changes: Changes) -> Changes | None:
        wish, running = self._wishes[name], self._nodes[name].running
        assert wish.candidate
        undisturbed = changes.keys().isdisjoint(self._appraiser.network.influences(name))
        if undisturbed and self.admits(whole := {**changes, name: wish.candidate}):
            return whole
        if wish.free:
            return self._descend([name], changes)
        both_pids = isinstance(wish.candidate, Pid) and isinstance(running, Pid)
        tried: Sequence[Controller] = self._part_way(name) if both_pids else [wish.candidate]
        return next(filter(self.admits, ({**changes, name: gains} for gains in tried)), None)

    def _part_way(self, name: str) -> list[Pid]:
        """The loop's own change, and ever smaller shares of it."""
        node = self._nodes[name]
        return [PidSpace(node.needs).pid(x) for x in self._toward(name, node.running)[:-1]]

    def _toward(self, name: str, start: Controller) -> Array:
        """Points from the loop's own candidate back to `start`, one a row."""
        space, goal = PidSpace(self._nodes[name].needs), self._wishes[name].candidate or start
        assert isinstance(goal, Pid) and isinstance(start, Pid)
        here, there = (space.place(pid)[: 3 if goal.td else 2] for pid in (start, goal))
        return np.asarray(here + np.outer(_SHARES, there - here))

    def _descend(self, block: Sequence[str], changes: Changes) -> Changes | None:
        """The best admissible gains for these loops, with the others as `changes` has them."""
        spaces, names = [PidSpace(self._nodes[name].needs) for name in block], self._appraiser.affected(block)
        paths = [self._toward(name, changes.get(name, self._nodes[name].running)) for name in block]
        edges = np.cumsum([path.shape[1] for path in paths])[:-1]
        admitted: list[tuple[float, Changes]] = []

        @cache
        def figures(*point: float) -> Array:
            parts = np.split(np.clip(point, -1, 1), edges)
            trial = {**changes, **{name: s.pid(x) for name, s, x in zip(block, spaces, parts, strict=True)}}
            excesses, value = np.concatenate([self.excesses(name, trial) for name in names]), self._value(trial, names)
            if np.all(excesses <= 0):
                admitted.append((value, trial))
            return np.append(value, excesses)

        def merit(x: Array) -> tuple[float, float]:
            return float(np.maximum(figures(*x)[1:], 0).sum()), float(figures(*x)[0])

        slsqp(figures, min(np.hstack(paths), key=merit))
        return min(admitted, key=lambda pair: pair[0])[1] if admitted else None

    def _pruned(self, changes: Changes | None, block: Sequence[str]) -> Changes | None:
        for name in block if changes else ():
            assert changes is not None
            if self.admits(fewer := {other: gains for other, gains in changes.items() if other != name}):
                changes = self._better(changes, fewer)
        return changes

    def _blocks(self, free: Sequence[str], changes: Changes) -> Iterator[list[str]]:
        """All of a small set. In a large one, each loop that was held back, with the nearest of those that it moves.

        More than two loops are dear to search, so one of them must have something to gain alone, or be fragile.
        """
        if len(free) <= _BLOCK:
            unsettled = any(self._wishes[n].candidate or self._appraiser.fragility(n, {}) > _OWN_TOLL for n in free)
            yield from [list(free)] if unsettled or len(free) == 2 else []
            return
        for name in free:
            if self._was_held_back(name, changes):
                near = [other for other in self._appraiser.affected([name]) if other != name and other in free]
                near.sort(key=lambda other: -self._strain(other, name, changes))
                yield [name, *near[:1]]

    def _was_held_back(self, name: str, changes: Changes) -> bool:
        if (candidate := self._wishes[name].candidate) is None:
            return False
        wanted = self._appraiser.standing(name, {name: candidate}).objective
        return self._appraiser.standing(name, changes).objective > wanted + _TOLL

    def _strain(self, partner: str, name: str, changes: Changes) -> float:
        candidate = self._wishes[name].candidate
        assert candidate
        return float(np.max(self.excesses(partner, {**changes, name: candidate}), initial=-math.inf))

    def _held(self, changes: Changes) -> Changes:
        """Where a PLC rounds its gains, the set must hold with the rounded ones."""
        for name, gains in list(changes.items()):
            if (holdable := self._nodes[name].needs.installation.holdable) and isinstance(gains, Pid):
                without = {other: each for other, each in changes.items() if other != name}
                tried = (*({**changes, name: pid} for pid in holdable(gains)), without, {})
                changes = next(filter(self.admits, tried))
                if not changes:
                    break
        return changes
