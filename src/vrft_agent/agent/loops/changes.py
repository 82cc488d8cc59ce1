"""What a new configuration changes for a running daemon."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from operator import attrgetter

from vrft_agent.agent.config import Config, LoopConfig
from vrft_agent.agent.loops.live import LiveLoop, live_loops
from vrft_agent.agent.loops.signals import Collected, LiveSignal, live_signals, tags_of
from vrft_agent.errors import InputError

# What a daemon sets up once, when it starts.
_FIXED_KEYS = ("storage.url", "metrics.listen", "daemon.workers", "daemon.log_format")
# Keys of a loop that nothing under way depends on.
_LABELS = ("description", "area", "importance", "template", "block", "history", "renamed_from")
_NAMES_SHOWN = 5


@dataclass(frozen=True)
class Changes:
    """`loops` and `signals` are those of the new `config`. `added`, `removed` and `edited` name loops.

    Collection ends for the loops and signals that are `stopping`, and begins for those that are `starting`.
    Writes and tests must not go on under the old rules in the loops that are `disturbed`.
    """

    config: Config
    loops: Mapping[str, LiveLoop]
    added: frozenset[str]
    removed: frozenset[str]
    edited: frozenset[str]
    disturbed: frozenset[str]
    signals: Mapping[str, LiveSignal]
    stopping: frozenset[str]
    starting: frozenset[str]

    @property
    def collected(self) -> dict[str, Collected]:
        return {**self.loops, **self.signals}

    def __str__(self) -> str:
        kinds = {"added": self.added, "removed": self.removed, "edited": self.edited}
        parts = [f"{len(names):,} {kind} ({_some(names)})" for kind, names in kinds.items() if names]
        loops = f"Loops: {', '.join(parts) or 'none changed'}; {len(self.loops):,} in all."
        signals = (self.stopping | self.starting) - self.added - self.removed - self.edited - self.loops.keys()
        return f"{loops} Signals: {len(signals):,} changed ({_some(signals)})." if signals else loops


def changes_between(old: Config, running: Mapping[str, LiveLoop], new: Config) -> Changes:
    """Raises InputError if a running daemon cannot take up the new configuration."""
    for key in _FIXED_KEYS:
        if attrgetter(key)(old) != attrgetter(key)(new):
            raise InputError(f"{new.path}: {key}: cannot change while the daemon runs; undo the edit, or restart it.")
    loops = live_loops(new)
    kept, removed = running.keys() & loops.keys(), frozenset(running.keys() - loops.keys())
    moved = {name for name in kept if old.plcs[running[name].plc] != new.plcs.get(running[name].plc)}
    edited = moved | {name for name in kept if running[name] != loops[name]}
    altered = moved | {name for name in edited if _unlabelled(running[name]) != _unlabelled(loops[name])}
    rewired = moved | {name for name in altered if _collection(running[name]) != _collection(loops[name])}
    before, signals = live_signals(old), live_signals(new)
    steady = {
        name
        for name in before.keys() & signals.keys()
        if old.plcs[before[name].plc] == new.plcs[signals[name].plc]
        and _collection(before[name]) == _collection(signals[name])
    }
    return Changes(
        config=new,
        loops=loops,
        added=frozenset(loops.keys() - kept),
        removed=removed,
        edited=frozenset(edited),
        disturbed=removed | (altered if old.approval == new.approval else kept),
        signals=signals,
        stopping=removed | rewired | (before.keys() - steady),
        starting=frozenset(loops.keys() - kept | rewired | signals.keys() - steady),
    )


def _unlabelled(loop: LiveLoop) -> LiveLoop:
    config: LoopConfig = loop.config.model_copy(update=dict.fromkeys(_LABELS))
    return replace(loop, config=config)


def _collection(loop: Collected) -> tuple[object, ...]:
    return loop.plc, loop.wiring, tags_of(loop)


def _some(names: Collection[str]) -> str:
    return ", ".join(sorted(names)[:_NAMES_SHOWN] + ["..."] * (len(names) > _NAMES_SHOWN))
