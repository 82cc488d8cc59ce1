"""Joins a loop's stored batches to its configuration, as `log_case` does for a file."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.daemon.members import gather_members, grounds_for
from vrft_agent.agent.lifecycle.partners import partners_now
from vrft_agent.agent.lifecycle.redesign import TELLING_ROWS, ended_at, latest_batch
from vrft_agent.agent.lifecycle.schedules import SCHEDULED
from vrft_agent.agent.loops.live import LiveLoop, live_loop
from vrft_agent.errors import InputError, VrftError
from vrft_agent.storage.models import Batch, Tuning
from vrft_agent.storage.queries import newest
from vrft_agent.tuning.members import study_member
from vrft_agent.tuning.steering import Steering, steering_among
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.settings import Settings

# Studies that a process keeps, so that asking again about the same data costs next to nothing.
_KEPT = 8


@dataclass(frozen=True)
class StoredCase:
    """`pool` holds the ids of the batches, which end under the loop's present gains at the time `until`."""

    pool: list[int]
    until: float
    settings: Settings
    data: LoopData
    steering: Steering


_studied: OrderedDict[Hashable, StoredCase] = OrderedDict()


def collected_loop(config: Config, name: str | None) -> LiveLoop:
    name = config.loop_name(name)
    if (loop := live_loop(config, name)) is None:
        raise InputError(f"{config.path} does not collect {name}, so it has no stored data; `check` takes a log too.")
    return loop


def usable_batch(session: Session, loop: LiveLoop) -> Batch:
    batch = latest_batch(session, loop.name)
    if batch is None or loop.edits_since(batch.tuning):
        raise VrftError(
            f"No data are stored for {loop.name} as it now runs; let the daemon collect some, or reload it."
        )
    if batch.tuning.scheduled_at:
        raise VrftError(SCHEDULED.message)
    if batch.tuning.gains and batch.tuning.controller is None:
        raise VrftError(f"The gain tags of {loop.name} hold no valid controller; run `vrft-agent doctor`.")
    return batch


def _latest_ids(session: Session, name: str) -> tuple[int, ...]:
    """They change when a partner gets new gains, or closes a batch."""
    return tuple(each.id for each in (newest(session, Tuning, name), newest(session, Batch, name)) if each)


def stored_case(session: Session, now: float, config: Config, loop: LiveLoop) -> StoredCase:
    """The data that the daemon's next design would have, if it were due now."""
    batch = usable_batch(session, loop)
    size = batch.samples // TELLING_ROWS if batch.closed_at is None else batch.closed_at
    beside = tuple(_latest_ids(session, name) for name in partners_now(session, loop))
    key = config.storage.path.resolve(), config.digest, batch.id, batch.started_at, size, beside
    if key not in _studied:
        grounds = grounds_for(session, config, loop, batch)
        stored = gather_members(session, now, config, loop, grounds)
        members = {name: each.unpacked() for name, each in stored.items()}
        own = members[loop.name]
        if stored[loop.name].is_alone:
            steering = Steering(own.data, own.settings, own.installation, ())
        else:
            steering = steering_among(
                loop.name, own, {name: study_member(name, each) for name, each in members.items()}, ()
            )
        _studied[key] = StoredCase(grounds.pool.batches, ended_at(batch), own.settings, own.data, steering)
        if len(_studied) > _KEPT:
            _studied.popitem(last=False)
    _studied.move_to_end(key)
    return _studied[key]
