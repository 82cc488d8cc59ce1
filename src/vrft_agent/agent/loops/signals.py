"""A signal that the daemon collects. It is stored like a loop that has only a measurement, and gets no verdicts."""

from dataclasses import dataclass
from typing import ClassVar

from vrft_agent.agent.config import Config, LoopConfig, SignalConfig
from vrft_agent.agent.encoding.codec import Json
from vrft_agent.agent.loops.connections import loop_tags
from vrft_agent.agent.loops.live import LiveLoop, live_loops
from vrft_agent.agent.loops.neighbours import serves
from vrft_agent.connectors.opcua.spec import LoopTags

USUAL_SAMPLE_TIME = 1.0  # seconds, for a signal that no loop may use
USUAL_BATCHES = 3  # of history, unless a loop says how much


@dataclass(frozen=True)
class LiveSignal:
    """`history` is the seconds from which it starts, which are as many as any loop that may use it starts from."""

    has_gain_tags: ClassVar[bool] = False
    has_feedforward: ClassVar[bool] = False
    batch_samples: ClassVar[int] = 3000

    name: str
    plc: str
    url: str
    sample_time: float
    config: SignalConfig
    history: float

    @property
    def wiring(self) -> Json:
        """As a loop's, since a loop may come to bear its name."""
        tags = {"y": self.config.tag.model_dump(exclude_defaults=True)}
        return {"url": self.url, "sample_time": self.sample_time, "tags": tags, "form": {}, "controller": None}


Collected = LiveLoop | LiveSignal


def live_signals(config: Config) -> dict[str, LiveSignal]:
    loops = [loop for loop in config.loops.values() if loop.enabled and loop.plc and not loop.monitor_only]
    signals = {}
    for name, signal in config.signals.items():
        users = [loop for loop in loops if (serves(signal, loop) if loop.loads == "auto" else name in loop.loads)]
        guarded = [loop for loop in loops if loop.test and name in loop.test.guards]
        shortest = min((loop.sample_time for loop in (*users, *guarded) if loop.sample_time), default=USUAL_SAMPLE_TIME)
        url, history = config.plcs[signal.plc].url, max(map(_history, users), default=0.0)
        signals[name] = LiveSignal(name, signal.plc, url, signal.sample_time or shortest, signal, history)
    return signals


def collected(config: Config) -> dict[str, Collected]:
    """The loops and the signals, which share no name."""
    return {**live_loops(config), **live_signals(config)}


def tags_of(source: Collected) -> LoopTags:
    if isinstance(source, LiveLoop):
        return loop_tags(source.name, source.config)
    return LoopTags(name=source.name, sample_time=source.sample_time, r=None, u=None, y=source.config.tag.located())


def history_of(source: Collected) -> float:
    """The seconds of its server's history from which it starts."""
    return _history(source.config) if isinstance(source, LiveLoop) else source.history


def _history(loop: LoopConfig) -> float:
    return USUAL_BATCHES * loop.batch_samples * (loop.sample_time or 0.0) if loop.history is None else loop.history
