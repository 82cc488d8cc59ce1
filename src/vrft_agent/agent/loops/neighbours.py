"""Which signals and other loops may be loads on a loop, or its partners, by the configuration alone."""

from collections.abc import Sequence
from typing import NamedTuple

from vrft_agent.agent.config import Config, LoopConfig, SignalConfig
from vrft_agent.tuning.terms.partner import SETPOINT_SUFFIX


class Candidate(NamedTuple):
    """The load `name` is the measurement, or the `setpoint`, that is stored under `source`."""

    name: str
    source: str
    setpoint: bool = False


def candidate_named(config: Config, name: str) -> Candidate:
    source = config.load_source(name)
    return Candidate(name, source, source != name)


def candidates(config: Config, name: str) -> list[Candidate]:
    """Those that the loop lists, or else its neighbours with the likeliest first.

    The loop itself and those below it in a cascade only repeat its own signals, so they never count.
    """
    loop, repeats = config.loops[name], {name, *config.inner_loops(name)}
    if loop.loads != "auto":
        listed = (candidate_named(config, load) for load in loop.loads)
        return [each for each in listed if each.source not in repeats]
    repeats |= {partner for partner in config.partners(name) if name in config.inner_loops(partner)}
    signals = [Candidate(key, key) for key, signal in config.signals.items() if serves(signal, loop)]
    others = [other for other in _loops_near(config, name) if other not in repeats]
    of_loops = [Candidate(other + end, other, bool(end)) for other in others for end in ("", SETPOINT_SUFFIX)]
    taken = {_place(config.loops[each], role) for each in repeats for role in "ruy"} | {None}
    chosen = []
    for each in (*signals, *of_loops):  # each variable counts once, under whatever names
        place = _place(config.signals.get(each.source) or config.loops[each.source], "r" if each.setpoint else "y")
        if place not in taken and candidate_named(config, each.name) == each:
            taken.add(place)
            chosen.append(each)
    return chosen


class Neighbours(NamedTuple):
    """The loops that are `known` to be partners, and the others `near` it, with the likeliest first."""

    known: Sequence[str] = ()
    near: Sequence[str] = ()


def neighbours(config: Config, name: str, partners: Sequence[str]) -> Neighbours:
    """A second entry for the loop's own measurement is no other loop."""
    own = _place(config.loops[name], "y")
    near = [other for other in _loops_near(config, name) if _place(config.loops[other], "y") != own]
    return Neighbours(list(dict.fromkeys(partners)), [other for other in near if other not in partners])


def serves(signal: SignalConfig, loop: LoopConfig) -> bool:
    """Whether the signal is among the loop's neighbours. One with neither an area nor a group is every loop's."""
    return not (signal.area or signal.group) or _together(signal, loop)


def _together(first: LoopConfig | SignalConfig, second: LoopConfig) -> bool:
    return bool((first.area and first.area == second.area) or (first.group and first.group == second.group))


def _loops_near(config: Config, name: str) -> list[str]:
    """The loop's group, then its area. Loops that stand close in the file are likely to do so in the plant."""
    loop = config.loops[name]
    if not (loop.area or loop.group):
        return []
    near = [key for key, other in config.loops.items() if _together(other, loop) and (other.plc or key == name)]
    own = near.index(name)
    order = {
        key: (not loop.group or config.loops[key].group != loop.group, abs(at - own)) for at, key in enumerate(near)
    }
    return sorted(near, key=order.__getitem__)


def _place(source: LoopConfig | SignalConfig, role: str) -> tuple[str | None, str] | None:
    tag = source.tag if isinstance(source, SignalConfig) else getattr(source.tags, role, None)
    return (source.plc, tag.address) if tag else None
