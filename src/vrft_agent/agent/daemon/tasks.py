"""What a worker runs. The daemon only names these functions, so it never loads scipy itself."""

import gc
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from vrft_agent.agent.daemon.members import StoredMember
from vrft_agent.agent.loops.resampling import StoredLoads
from vrft_agent.agent.loops.samples import PackedPool
from vrft_agent.connectors.opcua.events import Row
from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.health.trend import Trend, with_slow_swing
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.installation import PLAIN, Installation
from vrft_agent.tuning.terms.partner import Relation
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import PlantModel, Verdict

# A link can be missed only if both loops were in automatic, with good data, in this share of the rows.
IN_SIGHT = 0.8


@dataclass(frozen=True)
class Study:
    """A loop's `verdict` as a lone one, the links that its data have `seen`, and the neighbours that they rule out.

    `packed` is for the next worker, since unpacking it loads scipy.
    """

    verdict: Verdict
    shows_plant: bool = False
    seen: Mapping[str, Relation] = field(default_factory=dict)
    missed: Sequence[str] = ()
    packed: bytes = b""


def warm_up() -> None:
    """Load the numerics before the first design is timed, and keep each worker to one core."""
    gc.disable()  # imports make no garbage, and no later collection need search them
    import vrft_agent.tuning.sets  # noqa: F401

    gc.freeze()
    gc.enable()
    threadpool_limits(1)


def design_pool(pool: PackedPool, settings: Settings, installation: Installation, loads: StoredLoads) -> Verdict:
    """The rows are unpacked here, to spare the daemon's own process."""
    return run_design(pool.unpacked(), settings, installation, loads)


def run_design(
    data: LoopData, settings: Settings, installation: Installation = PLAIN, loads: StoredLoads | None = None
) -> Verdict:
    from vrft_agent.tuning.design import design_for_plc

    return design_for_plc(replace(data, loads=loads.on_rows()) if loads else data, settings, installation)


def study_stored(name: str, stored: StoredMember) -> Study:
    """A cascade that was found earlier has to show again, or it could never lapse."""
    from vrft_agent.tuning.members import study_member

    member = stored.unpacked()
    peers = {other: relation for other, relation in member.declared.items() if relation == "peer"}
    studied = study_member(name, replace(member, declared=peers | dict(stored.declared)))
    automatic = True if member.data.auto is None else member.data.auto == 1
    missed = [
        other
        for other, each in member.neighbours.items()
        if studied.node and other not in studied.seen and np.mean(automatic & np.isfinite(sum(each))) >= IN_SIGHT
    ]
    packed = pickle.dumps(replace(studied, declared=stored.declared))
    return Study(studied.verdict, studied.node is not None, studied.seen, missed, packed)


def design_studied(studies: Mapping[str, Study], found: Mapping[str, Mapping[str, Relation]]) -> dict[str, Verdict]:
    """`found` holds each loop's stored links, which count whether or not these data show them.

    New gains start the partners' data afresh, and would void their proposals. So a set's changes all go together.
    """
    from vrft_agent.tuning.sets import design_sets

    studied = {name: pickle.loads(study.packed) for name, study in studies.items()}
    linked = {name: replace(each, seen={**each.seen, **found[name]}) for name, each in studied.items()}
    return design_sets(linked, at_once=True)


def run_health(
    data: LoopData,
    sample_time: float,
    output_limits: tuple[float, float] | None,
    plant: PlantModel | None,
    trends: Sequence[Trend],
    room: float | None,
) -> Health:
    """`trends` are those of the latest batches, and end with that of `data`."""
    from vrft_agent.tuning.health.measure import measure_health

    return with_slow_swing(measure_health(data, sample_time, output_limits, plant, room), trends)


def choose_past(*arguments: Any) -> list[Row | None]:
    from vrft_agent.agent.loops.past import usable_past

    return usable_past(*arguments)
