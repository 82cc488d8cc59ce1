"""Joins a log file to its loop's configuration: all that a design or a certificate needs."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from vrft_agent.agent.config import LoopConfig, load_config
from vrft_agent.agent.encoding.codec import Json, verdict_to_json
from vrft_agent.agent.loops.installation import installation
from vrft_agent.agent.reports.subject import Subject
from vrft_agent.connectors.logs.reader import read_log
from vrft_agent.connectors.logs.records import Log, LogOptions
from vrft_agent.tuning.health.measure import health_under
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.installation import Installation
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Verdict


@dataclass(frozen=True)
class LogCase:
    name: str
    loop: LoopConfig
    path: Path
    log: Log
    installation: Installation

    @property
    def settings(self) -> Settings:
        """Gains that the configuration leaves to tags are the log's last; without such columns they are estimated."""
        controller = self.loop.configured_controller
        if controller is None and self.loop.design.experiment == "closed-loop":
            controller = self._last_logged() or "from-data"
        return self.loop.settings(self.log.sample_time, controller, self.name)

    def _last_logged(self) -> Pid | None:
        data = self.log.data
        if data.kp is None or data.ti is None or data.td is None:
            return None
        row = np.flatnonzero(~np.isnan(data.kp))[-1]
        return self.loop.form.structured(Pid(float(data.kp[row]), float(data.ti[row]), float(data.td[row])))

    def repeat(self, path: Path) -> Log:
        """A second run of the same experiment, which must have the same sample time."""
        return read_log(path, replace(_options(self.name, self.loop), sample_time=self.log.sample_time, loads=()))

    def notes(self, verdict: Verdict) -> tuple[str, ...]:
        """What was done to the log, and a slip of time units if one explains the verdict."""
        slip = self.loop.form.unit_slip(verdict.running, verdict.suggested)
        return (slip, *self.log.notes) if slip else self.log.notes

    def answer(self, verdict: Verdict) -> Json:
        """What `design --json` prints."""
        health = health_under(verdict, self.log.data, self.loop.output_limits, self.loop.room(self.name))
        judged = {"score": health.score, "cause": health.cause, "finding": health.phrase}
        return verdict_to_json(verdict) | {"health": asdict(health) | judged, "notes": self.notes(verdict)}

    def subject(self, verdict: Verdict) -> Subject:
        data, sample_time = self.log.data, self.log.sample_time
        return Subject(
            loop=self.name,
            verdict=verdict,
            faceplate=self.loop.form.faceplate,
            facts=(
                ("Log", f"{self.path.name}, {len(data):,} rows at {sample_time:g} s"),
                ("Notes", " ".join(self.notes(verdict))),
            ),
            health=health_under(verdict, data, self.loop.output_limits, self.loop.room(self.name)),
        )


def open_log(path: Path, config_path: Path, loop_name: str | None) -> LogCase:
    config = load_config(config_path)
    name = config.loop_name(loop_name)
    loop = config.loops[name]
    measurements = {other: each.columns.y for other, each in config.loops.items() if each.columns.y is not None}
    log = read_log(path, replace(_options(name, loop), measurements=measurements))
    return LogCase(name, loop, path, log, installation(config, name))


def _options(name: str, loop: LoopConfig) -> LogOptions:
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
