"""What a loop's block can hold, and what its output drives. Importing this loads numpy."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config, LoopConfig
from vrft_agent.agent.loops.live import stored_pid
from vrft_agent.agent.loops.samples import load_batches
from vrft_agent.connectors.pid_forms.form import PidForm
from vrft_agent.connectors.pid_forms.registers import RegisterForm
from vrft_agent.errors import InputError
from vrft_agent.storage.models import Batch
from vrft_agent.storage.queries import newest
from vrft_agent.tuning.terms.controller import Holdable, Pid, setpoint_numerator
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.experiment import Caution
from vrft_agent.tuning.terms.installation import Actuator, Installation


@dataclass(frozen=True)
class _Seen:
    """A loop's gains, and where its setpoint and its output usually stand."""

    pid: Pid | None
    r: float = math.nan
    u: float = math.nan


def installation(
    config: Config, name: str, session: Session | None = None, logged: Mapping[str, LoopData] | None = None
) -> Installation:
    """Without a `session`, the inner loops are as the configuration has them, and work in the middle of their range
    unless they are among the `logged`."""
    loop = config.loops[name]
    seen = partial(_as_stored, session) if session else partial(_as_configured, config, logged or {})
    bounds = _Bounds(loop.form, tuple(loop.bounds.items())) if loop.bounds else None
    caution = Caution() if loop.test and (loop.test.guards or config.partners(name)) else None
    return Installation(holdable(loop), bounds, tuple(_inner_actuators(config, name, seen)), caution)


def holdable(config: LoopConfig) -> Holdable | None:
    """What a design must keep to, where the block cannot run just any PID as it is designed."""
    resolutions = {key: tag.resolution for key, tag in config.staging_tags.items() if tag.resolution}
    resolutions |= {key: tag.resolution for key, tag in config.gain_tags.items() if tag.resolution}
    if resolutions or isinstance(config.form, RegisterForm) or config.form.algorithm == "series":
        return partial(config.form.holdable, resolutions=resolutions)
    return None


@dataclass(frozen=True)
class _Bounds:
    form: PidForm
    ranges: tuple[tuple[str, tuple[float, float]], ...]

    def __call__(self, pid: Pid) -> Mapping[str, float]:
        try:
            gains = self.form.from_pid(pid)
        except InputError:
            return {key: 1.0 for key, _ in self.ranges}
        return {key: max(_over(low, gains[key]), _over(gains[key], high)) for key, (low, high) in self.ranges}


def _over(value: float, limit: float) -> float:
    """As a share of the larger of the two."""
    if math.isinf(value - limit):
        return math.copysign(1, value - limit)
    return (value - limit) / (max(abs(value), abs(limit)) or 1.0)


def _inner_actuators(config: Config, name: str, seen: Callable[[str], _Seen]) -> Iterator[Actuator]:
    """Noise on an inner loop's setpoint reaches its output through the block's kick, long before the loop answers."""
    inner_loops = config.inner_loops(name)
    gain, outer = 1.0, seen(name) if inner_loops else _Seen(None)
    for inner_name in inner_loops:
        loop, inner = config.loops[inner_name], seen(inner_name)
        if inner.pid is None:
            return
        # The program may scale the output, or multiply it by another flow, on its way to the setpoint.
        ratio = abs(inner.r / outer.u) if outer.u and inner.r and math.isfinite(inner.r / outer.u) else 1.0
        gain *= ratio * abs(setpoint_numerator(inner.pid, loop.sample_time or 1.0)[0])
        if loop.output_limits and gain:
            low, high = loop.output_limits
            room = min(inner.u - low, high - inner.u) if math.isfinite(inner.u) else (high - low) / 2
            yield Actuator((high - low) / gain, max(room, 0.0) / gain)
        outer = inner


def _as_configured(config: Config, logged: Mapping[str, LoopData], name: str) -> _Seen:
    controller = config.loops[name].configured_controller
    pid = controller if isinstance(controller, Pid) else None
    return _at_work(pid, logged[name]) if name in logged else _Seen(pid)


def _as_stored(session: Session, name: str) -> _Seen:
    """Over its last closed batch, or else the one that is open."""
    batch = newest(session, Batch, name, Batch.closed_at.is_not(None), Batch.samples > 0) or newest(
        session, Batch, name
    )
    if batch is None:
        return _Seen(None)
    return _at_work(stored_pid(batch.tuning.controller), load_batches(session, [batch]))


def _at_work(pid: Pid | None, data: LoopData) -> _Seen:
    good = np.isfinite(data.u + (0 if data.r is None else data.r))
    r, u = (float(np.median(x[good])) if x is not None and good.any() else math.nan for x in (data.r, data.u))
    return _Seen(pid, r, u)
