"""What a worker runs. The daemon only names these functions, so it never loads scipy itself."""

import gc
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from vrft_agent.agent.loops.resampling import StoredLoads
from vrft_agent.agent.loops.samples import PackedPool
from vrft_agent.connectors.opcua.events import Row
from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.health.trend import Trend, with_slow_swing
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.installation import PLAIN, Installation
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import PlantModel, Verdict


def warm_up() -> None:
    """Load the numerics before the first design is timed, and keep each worker to one core."""
    gc.disable()  # imports make no garbage, and no later collection need search them
    import vrft_agent.tuning.design  # noqa: F401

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
