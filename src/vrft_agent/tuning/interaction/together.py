"""Which changes are safe only as a set, and the order in which such a set goes in."""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import combinations

import numpy as np

from vrft_agent.tuning.interaction.appraisal import Appraiser
from vrft_agent.tuning.interaction.joint import JointSearch
from vrft_agent.tuning.interaction.network import Changes

# More proposals than this around one loop go together, since there are too many ways to choose among them.
_MOST_APART = 6
# The orders of more loops than this are not searched through: each next write is the first that is stable.
_MOST_SEARCHED = 5


def sets_of(changes: Changes, appraiser: Appraiser, search: JointSearch) -> list[list[str]]:
    """The changes, divided so that any choice among the sets meets every requirement."""
    sets = [[name] for name in changes]
    for name in appraiser.affected(changes):
        influences = appraiser.network.influences(name)
        near = [each for each in sets if influences.intersection(each)]

        def holds(chosen: Collection[str], name: str = name) -> bool:
            return bool(np.all(search.excesses(name, {each: changes[each] for each in chosen}) <= 0))

        if len(near) > _MOST_APART or not all(map(holds, _choices(near))):
            sets = [*(each for each in sets if each not in near), [loop for each in near for loop in each]]
    return sets


def _choices(sets: Sequence[Sequence[str]]) -> Iterator[list[str]]:
    for size in range(1, len(sets)):
        for chosen in combinations(sets, size):
            yield [name for each in chosen for name in each]


def write_order(changes: Changes, appraiser: Appraiser) -> tuple[str, ...] | None:
    """One in which every stage is certified stable, the calmest stage first. None if there is none."""

    def stage(names: Collection[str]) -> Changes:
        return {name: changes[name] for name in names}

    def roughness(names: Collection[str]) -> float:
        return max(appraiser.standing(name, stage(names)).peak for name in appraiser.affected(changes))

    def stable(names: Collection[str]) -> bool:
        """A stage is short, so nobody is taken to put a loop in manual during it."""
        return all(situation for _, situation in appraiser.uncertified(stage(names)))

    return _ordered((), list(changes), stable, roughness)


def _ordered(
    done: tuple[str, ...],
    left: Sequence[str],
    stable: Callable[[Collection[str]], bool],
    roughness: Callable[[Collection[str]], float],
) -> tuple[str, ...] | None:
    if not left:
        return done
    for name in sorted(left, key=lambda name: roughness((*done, name))):
        if stable((*done, name)):
            order = _ordered((*done, name), [each for each in left if each != name], stable, roughness)
            if order or len(left) > _MOST_SEARCHED:
                return order
    return None
