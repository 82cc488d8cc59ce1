"""What a worker runs. The daemon only names these functions, so it never loads scipy itself."""

import gc
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from vrft_agent.agent.loops.resampling import StoredLoads
from vrft_agent.connectors.opcua.events import Row
from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.terms.controller import Holdable
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Verdict


def warm_up() -> None:
    """Load the numerics before the first design is timed, and keep each worker to one core."""
    gc.disable()  # imports make no garbage, and no later collection need search them
    import vrft_agent.tuning.design  # noqa: F401

    gc.freeze()
    gc.enable()
    threadpool_limits(1)


def run_design(
    data: LoopData, settings: Settings, holdable: Holdable | None = None, loads: StoredLoads | None = None
) -> Verdict:
    """`loads` are unpacked here, to spare the daemon's own process."""
    from vrft_agent.tuning.design import design_for_plc

    return design_for_plc(replace(data, loads=loads.on_rows()) if loads else data, settings, holdable)


def run_health(*arguments: Any) -> Health:
    from vrft_agent.tuning.health.measure import measure_health

    return measure_health(*arguments)


def choose_past(*arguments: Any) -> list[Row | None]:
    from vrft_agent.agent.loops.past import usable_past

    return usable_past(*arguments)
