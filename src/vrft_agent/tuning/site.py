"""What should every loop of a site run, given one export of them all?

Each loop is studied beside a bounded number of neighbours, so that the cost grows with the number of loops and not with
its square. On a large site those are the loops whose signals move most like its own.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from vrft_agent.tuning.interaction.nearness import nearest
from vrft_agent.tuning.members import Studied, study_member
from vrft_agent.tuning.sets import design_set, divided
from vrft_agent.tuning.terms.data import Array, acting_setpoint
from vrft_agent.tuning.terms.member import Member, Neighbour
from vrft_agent.tuning.terms.partner import SETPOINT_SUFFIX
from vrft_agent.tuning.terms.verdict import Verdict

# Like `itertools.starmap`, but free to run the jobs elsewhere. The results keep their order.
Run = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterable[Any]]

# For each loop: other loops, and signals that belong to none.
_MOST_NEIGHBOURS, _MOST_SIGNALS = 16, 16
# A value holds for this many of its own steps, when no other follows.
_LONGEST_HOLD = 1.5


class Signal(NamedTuple):
    """`times` rise, and are seconds on the export's one clock."""

    times: Array
    values: Array

    def at(self, times: Array) -> Array:
        """The latest value at each time. None moves to an earlier time, where it would seem to lead what it follows."""
        if np.array_equal(times, self.times):
            return self.values
        step = float(np.median(np.diff(self.times))) if len(self.times) > 1 else 0.0
        rows = np.searchsorted(self.times, times + step / 1000, side="right") - 1
        return np.where((rows >= 0) & (times - self.times[rows] < _LONGEST_HOLD * step), self.values[rows], np.nan)


@dataclass(frozen=True, eq=False)
class SiteLoop:
    """The `member` has no neighbours yet, and only the loads that were listed for it. `times` are those of its rows."""

    member: Member
    times: Array
    seeks_loads: bool = True


@dataclass(frozen=True, eq=False)
class Site:
    """`signals` are the measured values that belong to no loop."""

    loops: Mapping[str, SiteLoop]
    signals: Mapping[str, Signal] = field(default_factory=dict)

    def members(self, names: Iterable[str] | None = None) -> Iterator[tuple[str, Member]]:
        """With their neighbours, and their candidates for loads."""
        clock = max((loop.times for loop in self.loops.values()), key=len)
        loops, signals = nearest(
            {name: self._neighbour(name, clock) for name in self.loops},
            {name: signal.at(clock) for name, signal in self.signals.items()},
            _MOST_NEIGHBOURS,
            _MOST_SIGNALS,
        )
        for name in self.loops if names is None else names:
            loop = self.loops[name]
            near = [other for other in dict.fromkeys((*loop.member.declared, *loops[name])) if other in self.loops]
            neighbours = {other: self._neighbour(other, loop.times) for other in near}
            loads = dict(loop.member.data.loads)
            if loop.seeks_loads:
                loads |= {signal: self.signals[signal].at(loop.times) for signal in signals[name]}
                for other, each in neighbours.items():
                    loads |= {other: each.y} | (
                        {other + SETPOINT_SUFFIX: each.r} if np.nan_to_num(np.diff(each.r)).any() else {}
                    )
            yield name, replace(loop.member, data=replace(loop.member.data, loads=loads), neighbours=neighbours)

    def _neighbour(self, name: str, times: Array) -> Neighbour:
        data = self.loops[name].member.data
        r = acting_setpoint(data)
        return Neighbour(*(Signal(self.loops[name].times, values).at(times) for values in (r, data.u, data.y)))


def design_site(site: Site, run: Run) -> dict[str, Verdict]:
    """`run` is called twice: with a job for each loop, and then with one for each set of loops."""
    studied: dict[str, Studied] = dict(zip(site.loops, run(study_member, site.members()), strict=True))
    verdicts: dict[str, Verdict] = {}
    for each in run(design_set, sorted(divided(studied), key=lambda job: -len(job[0]))):
        verdicts |= each
    return {name: verdicts[name] for name in site.loops}


def study_around(site: Site, names: Collection[str]) -> dict[str, Studied]:
    """These loops, and as many others as it takes to hold every loop whose gains bear on theirs."""
    studied: dict[str, Studied] = {}
    while names:
        studied |= {name: study_member(name, member) for name, member in site.members(names)}
        named = {other for each in studied.values() for other in (*each.seen, *each.declared)}
        names = [name for name in site.loops if name in named and name not in studied]
    return {name: studied[name] for name in site.loops if name in studied}
