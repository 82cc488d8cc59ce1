"""What a loop's configuration means for reading its log, and for a design from it."""

import numpy as np

from vrft_agent.agent.config import LoopConfig
from vrft_agent.connectors.logs.records import Log, LogOptions
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.settings import Settings


def log_options(name: str, loop: LoopConfig) -> LogOptions:
    return LogOptions(
        loop=name,
        columns=loop.columns.model_dump(exclude_none=True),
        sample_time=loop.sample_time,
        time_unit=loop.log_time_unit,
        loads=None if loop.loads == "auto" else loop.loads,
        needs_setpoint=loop.design.experiment == "closed-loop",
        setpoint=loop.setpoint,
        form=loop.form,
        gains=loop.configured_gains,
        has_derivative=loop.has_derivative,
        auto_values=loop.auto_values,
        date_order=loop.date_order,
        decimal=loop.decimal,
    )


def logged_settings(name: str, loop: LoopConfig, log: Log) -> Settings:
    """Gains that the configuration leaves to tags are the log's last; without such columns they are estimated."""
    controller = loop.configured_controller
    if controller is None and loop.design.experiment == "closed-loop":
        controller = _last_logged(loop, log.data) or "from-data"
    return loop.settings(log.sample_time, controller, name)


def _last_logged(loop: LoopConfig, data: LoopData) -> Pid | None:
    if data.kp is None or data.ti is None or data.td is None:
        return None
    row = np.flatnonzero(~np.isnan(data.kp))[-1]
    return loop.form.structured(Pid(float(data.kp[row]), float(data.ti[row]), float(data.td[row])))
