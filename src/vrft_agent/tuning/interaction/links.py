"""Finds a loop's partners in its own data, and joins what each member of a set has found."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from vrft_agent.tuning.interaction.cascades import find_cascades
from vrft_agent.tuning.terms.data import acting_setpoint
from vrft_agent.tuning.terms.member import Member
from vrft_agent.tuning.terms.partner import Relation

_MIRROR: dict[Relation, Relation] = {"inner": "outer", "outer": "inner", "peer": "peer"}


@dataclass(frozen=True)
class Cascade:
    """A loop's own `inner` and `outer` loops, and all the `relatives` above and below it.

    Of all the loops that are `led`, its `siblings` share an outer loop with it.
    """

    inner: tuple[str, ...]
    outer: tuple[str, ...]
    relatives: frozenset[str]
    led: frozenset[str]
    siblings: frozenset[str]


def cascade_of(name: str, member: Member) -> Cascade:
    """As declared, and as the signals show."""
    data = member.data
    loops = {other: (each.r, each.u) for other, each in member.neighbours.items()}
    if loops and data.r is not None:
        loops[name] = acting_setpoint(data), data.u
    declared = [
        (name, other) if kind == "inner" else (other, name)
        for other, kind in member.declared.items()
        if kind in ("inner", "outer")
    ]
    pairs = _without_circles([*declared, *find_cascades(loops)])
    upward = [(inner, outer) for outer, inner in pairs]
    return Cascade(
        inner=tuple(inner for outer, inner in pairs if outer == name),
        outer=tuple(outer for outer, inner in pairs if inner == name),
        relatives=frozenset((*_reached(name, pairs), *_reached(name, upward))),
        led=frozenset(inner for _, inner in pairs),
        siblings=frozenset(inner for outer, inner in pairs if (outer, name) in pairs),
    )


def joined(
    seen: Mapping[str, Mapping[str, Relation]], declared: Mapping[str, Mapping[str, Relation]]
) -> dict[str, dict[str, Relation]]:
    """The partners of each loop, from what each has `seen`. Two loops that upset each other are peers."""
    claims = [
        (name, other, kind)
        for source in (declared, seen)
        for name, own in source.items()
        for other, kind in own.items()
    ]
    pairs = _without_circles(
        [(a, b) if kind == "inner" else (b, a) for a, b, kind in claims if kind in ("inner", "outer")]
    )
    links: dict[str, dict[str, Relation]] = {name: {} for name in seen}

    def link(name: str, other: str, kind: Relation) -> None:
        links.get(name, {}).setdefault(other, kind)
        if kind in _MIRROR:
            links.get(other, {}).setdefault(name, _MIRROR[kind])

    for outer, inner in pairs:
        link(outer, inner, "inner")
    for name, other, kind in claims:
        if kind in ("peer", "downstream") and name not in _reached(other, pairs) and other not in _reached(name, pairs):
            link(name, other, "peer" if seen.get(other, {}).get(name) == "downstream" else kind)
    return links


def components(links: Mapping[str, Mapping[str, Relation]]) -> Iterator[list[str]]:
    """The sets of loops whose gains bear on each other's stability."""
    pairs = [(name, other) for name, own in links.items() for other, kind in own.items() if kind != "downstream"]
    done: set[str] = set()
    for name in links:
        if name not in done:
            reached = {name, *_reached(name, pairs)}
            done |= reached
            yield [each for each in links if each in reached]


def _reached(start: str, pairs: Sequence[tuple[str, str]]) -> set[str]:
    reached, front = set[str](), {start}
    while front := {second for first, second in pairs if first in front} - reached:
        reached |= front
    return reached


def _without_circles(pairs: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    """The earlier ones prevail."""
    kept: list[tuple[str, str]] = []
    for outer, inner in dict.fromkeys(pairs):
        if outer != inner and outer not in _reached(inner, kept):
            kept.append((outer, inner))
    return kept
