"""Which loops interact with one: those that the configuration declares, and those that the data have shown."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from sqlalchemy import bindparam, select
from sqlalchemy.orm import Session

from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.storage.models import FoundLink
from vrft_agent.tuning.terms.partner import Relation

_FROM_THE_OTHER_END: dict[Relation, Relation] = {"inner": "outer", "outer": "inner"}
_LINKS = select(FoundLink).where((FoundLink.loop == bindparam("loop")) | (FoundLink.partner == bindparam("loop")))
_LINKS = _LINKS.order_by(FoundLink.id)


def partners_now(session: Session, loop: LiveLoop) -> dict[str, Relation]:
    """Its direct partners, with the loops that it only upsets. The configuration has the last word."""
    return found_partners(session, loop.name) | dict(loop.declared)


def partners_of_each(session: Session, loops: Iterable[LiveLoop]) -> dict[str, dict[str, Relation]]:
    """As `partners_now`, in one query however many loops there are."""
    links = defaultdict(list)
    for link in session.scalars(select(FoundLink).order_by(FoundLink.id)):
        links[link.loop].append(link)
        links[link.partner].append(link)
    return {loop.name: _seen_from(loop.name, links[loop.name]) | dict(loop.declared) for loop in loops}


def interacting(session: Session, loop: LiveLoop) -> tuple[str, ...]:
    """The loops whose plants change with this one's gains: all of its declared circle, and its own found partners."""
    found = (name for name, relation in found_partners(session, loop.name).items() if relation != "downstream")
    return tuple(dict.fromkeys((*loop.partners, *found)))


def is_led(session: Session, loop: LiveLoop) -> bool:
    return loop.led or "outer" in found_partners(session, loop.name).values()


def found_partners(session: Session, name: str, by: float = math.inf) -> dict[str, Relation]:
    """As the data of either loop had shown them `by` that time."""
    return _seen_from(name, [link for link in session.scalars(_LINKS, {"loop": name}) if link.since <= by])


def _seen_from(name: str, links: Sequence[FoundLink]) -> dict[str, Relation]:
    """Two loops that upset each other are peers."""
    upset_by = {link.loop for link in links if link.partner == name and link.relation == "downstream"}
    partners: dict[str, Relation] = {
        link.partner: "peer" if link.partner in upset_by else "downstream"
        for link in links
        if link.loop == name and link.relation == "downstream"
    }
    for link in links:
        if link.relation != "downstream" and link.loop == name:
            partners[link.partner] = link.relation
        elif link.relation != "downstream":
            partners[link.loop] = _FROM_THE_OTHER_END[link.relation]
    return partners
