"""One loop among others, as a design takes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from vrft_agent.tuning.terms.controller import Controller
from vrft_agent.tuning.terms.data import Array, LoopData
from vrft_agent.tuning.terms.installation import PLAIN, Installation
from vrft_agent.tuning.terms.partner import Relation
from vrft_agent.tuning.terms.settings import Settings


class Neighbour(NamedTuple):
    """Another loop's signals, on this loop's rows. `r` is NaN where that loop was not in automatic."""

    r: Array
    u: Array
    y: Array


@dataclass(frozen=True, eq=False)
class Member:
    """Partners are sought among the `neighbours`.

    `declared` holds those of the configuration: the loop's own inner and outer loops, and its group as peers.
    `running` holds what partners run, for those whose own data may not come. A `fixed` loop keeps its gains, whatever
    a joint design would like. Small steps beside an unknown partner would add up to a large one, so they are measured
    from the `anchor`, where there is one: the gains from before the first of them.
    """

    data: LoopData
    settings: Settings
    installation: Installation = PLAIN
    neighbours: Mapping[str, Neighbour] = field(default_factory=dict)
    declared: Mapping[str, Relation] = field(default_factory=dict)
    running: Mapping[str, Controller] = field(default_factory=dict)
    fixed: bool = False
    anchor: Controller | None = None
