"""One `[loops.NAME]` table."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from vrft_agent.agent.config.controller import GAIN_KEYS, ControllerKey, PidTable
from vrft_agent.agent.config.design import DesignTable, LimitsTable
from vrft_agent.agent.config.experiment import ExperimentTable
from vrft_agent.agent.config.tags import LoopTags, Place, Tag
from vrft_agent.agent.config.values import AnyCase, Count, Duration, KeyProblem, Number, Range, Seconds, Table, Text
from vrft_agent.connectors.logs.time_units import UNIT_SECONDS
from vrft_agent.connectors.modes import Mode
from vrft_agent.connectors.pid_forms.bump import GainChange
from vrft_agent.connectors.pid_forms.form import Gains, PidForm
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.controller import Controller, Pid, TransferFunction
from vrft_agent.tuning.terms.kind import Kind, kind_of_tag
from vrft_agent.tuning.terms.settings import Settings

# A series block's filter follows its own Td, which near td = ti/4 grows to twice td: the design would not be what runs.
SERIES_DERIVATIVE = 1 / 8
_HAIR = 1e-7
# Each step doubles a loop's weight in a ranking.
IMPORTANCE = {"low": 0.5, "normal": 1.0, "medium": 1.0, "high": 2.0, "critical": 4.0}


def _column(value: object) -> object:
    if isinstance(value, str) and value.strip():
        return value.strip()
    if type(value) is not int or value < 1:
        raise ValueError('must be a name in quotes, such as "PV", or a position counted from 1.')
    return value


ColumnKey = Annotated[str | int, BeforeValidator(_column)]


class Columns(Table):
    time: ColumnKey | None = None
    r: ColumnKey | None = None
    u: ColumnKey | None = None
    y: ColumnKey | None = None
    auto: ColumnKey | None = None
    feedforward: ColumnKey | None = None
    kp: ColumnKey | None = None
    pb: ColumnKey | None = None
    ti: ColumnKey | None = None
    ki: ColumnKey | None = None
    td: ColumnKey | None = None
    kd: ColumnKey | None = None


def _modes(value: object) -> object:
    modes = value if isinstance(value, list | tuple) else [value]
    if not modes or not all(isinstance(mode, Mode) for mode in modes):
        raise ValueError('must list the values that mean automatic, such as [3] or ["AUTO", "CAS"].')
    return modes


def _loads(value: object) -> object:
    """A spreadsheet's cell comes as a list, even where it says auto or none."""
    given: Sequence[Any] = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(name, str) and name.strip() for name in given):
        raise ValueError('must be "auto" or a list of names in quotes, such as ["FI100", "FIC200"]; [] is for none.')
    names = tuple(dict.fromkeys(name.strip() for name in given))
    return {"auto": "auto", "none": ()}.get(names[0].lower(), names) if len(names) == 1 else names


def _time_unit(value: object) -> object:
    if not isinstance(value, str) or value.strip().casefold() not in UNIT_SECONDS:
        raise ValueError('must be "ns", "us", "ms", "s", "min", "h" or "d".')
    return value.strip().casefold()


def _weight(value: object) -> object:
    if not isinstance(value, str) or re.fullmatch(r"[-+\d\s.eE]+", value):
        return value
    if value.strip().lower() not in IMPORTANCE:
        raise ValueError('must be "low", "normal", "high", "critical" or a weight above 0, such as 1.5.')
    return IMPORTANCE[value.strip().lower()]


class LoopConfig(Table):
    template: Text | None = None
    block: Text | None = None
    description: Text | None = None
    kind: Annotated[Kind, AnyCase] | None = None
    area: Text | None = None
    importance: Annotated[Number, Field(gt=0), BeforeValidator(_weight)] = 1.0
    enabled: bool = True
    monitor_only: bool = False
    plc: Text | None = None
    renamed_from: Text | None = None
    sample_time: Duration | None = None
    batch_samples: Annotated[Count, Field(ge=10, le=1_000_000)] = 3000
    history: Annotated[Seconds, Field(ge=0)] | None = None
    output_limits: Range | None = None
    controller: ControllerKey | None = None
    design: DesignTable = DesignTable()
    limits: LimitsTable = LimitsTable()
    tags: LoopTags | None = None
    auto_values: Annotated[tuple[Mode, ...], BeforeValidator(_modes)] | None = None
    loads: Annotated[Literal["auto"] | tuple[str, ...], BeforeValidator(_loads)] = "auto"
    columns: Columns = Columns()
    log_time_unit: Annotated[str, BeforeValidator(_time_unit)] | None = None
    setpoint: Number | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    write_back: bool = False
    bounds: dict[str, Range] = Field(default_factory=dict)
    verify_delay: Duration = 3.0
    watch_time: Duration | None = None
    test: ExperimentTable | None = None
    group: Text | None = None
    inner: Text | None = None

    @field_validator("write_back")
    @classmethod
    def _unless_only_monitored(cls, allowed: bool, info: ValidationInfo) -> bool:
        """One key takes a loop out of tuning, whatever its template allows."""
        return allowed and not info.data.get("monitor_only")

    @field_validator("test")
    @classmethod
    def _no_test_if_only_monitored(cls, test: ExperimentTable | None, info: ValidationInfo) -> ExperimentTable | None:
        return None if info.data.get("monitor_only") else test

    @property
    def test_tags(self) -> dict[str, Place]:
        """The tags that a test may write, by key."""
        keys = {"none": (), "bias": ("test_bias", "test_heartbeat"), "setpoint": ("r",)}
        wanted = keys[self.test.write if self.test else "none"]
        return {key: tag for key in wanted if (tag := getattr(self.tags, key, None))}

    @property
    def form(self) -> PidForm:
        """How this loop's faceplate spells a PID; the standard form unless `controller` names another."""
        return self._pid_table.pid_form

    @property
    def gain_change(self) -> GainChange | None:
        """How the block takes new gains while it runs; None where neither its form nor the file says."""
        return self._pid_table.gain_change or self._pid_table.preset.gain_change

    @property
    def caution(self) -> str | None:
        """A setting of this kind of block that the agent cannot see, for a person to check."""
        return self._pid_table.preset.caution

    @property
    def has_derivative(self) -> bool:
        """False for a block that needs `filter_time` and was given none, as a CONT_C with D_SEL off."""
        return not self._pid_table.preset.own_filter or self.form.filter_time is not None

    @property
    def configured_gains(self) -> Gains:
        """The faceplate values that the file gives."""
        return self._pid_table.gains

    @property
    def gain_tags(self) -> dict[str, Tag]:
        """The tags of the running gains, by faceplate key."""
        tags, form = self.tags.gains if self.tags else {}, self.form
        return {key: tag.scaled_by_default(form.tag_scale(key)) for key, tag in tags.items()}

    @property
    def staging_tags(self) -> dict[str, Tag]:
        """The tags that take new gains before a commit, scaled like the running ones unless they say otherwise."""
        tags = self.tags.staging.gains if self.tags and self.tags.staging else {}
        return {key: tag.scaled_by_default(self.gain_tags[key].scale) for key, tag in tags.items()}

    @property
    def also_loaded(self) -> tuple[str, ...]:
        """The block's names for what else a commit loads, which includes any gain that has no tag."""
        members = self._pid_table.preset.also_loaded
        if not (members and self.staging_tags):
            return ()
        return (*(self.form.label(key) for key in self.form.keys if key not in self.staging_tags), *members)

    @property
    def configured_controller(self) -> Controller | Literal["from-data"] | None:
        """C0 as the file gives it; None where it leaves gains to the tags, or has no controller."""
        if not isinstance(self.controller, PidTable):
            return self.controller
        left_to_tags = (self.gain_tags.keys() - self.controller.gains.keys()) & set(self.form.keys[:2])
        return None if left_to_tags else self.pid({})

    def pid(self, gains: Mapping[str, float]) -> Pid:
        """The controller with these faceplate values, and the file's for any that are left out."""
        return self.form.to_pid(self._pid_table.gains | dict(gains))

    def settings(
        self, sample_time: float, controller: Controller | Literal["from-data"] | None, name: str = ""
    ) -> Settings:
        """The loop's `name` gives its kind, unless the table does."""
        limits = self.limits.limits()
        return Settings(
            sample_time=sample_time,
            controller=controller,
            output_limits=self.output_limits,
            limits=replace(limits, max_derivative=SERIES_DERIVATIVE) if self.form.algorithm == "series" else limits,
            test=self.test.limits() if self.test else None,
            kind=self.kind or kind_of_tag(name),
            **dict(self.design),
        )

    def room(self, name: str) -> float | None:
        """How far the loop of that name may go from its setpoint, if it is a level that need not be held tightly."""
        settings = self.settings(1.0, Pid(1.0, 1.0), name).without_preferences()
        return math.inf if settings.goal_is_open else settings.max_deviation

    def out_of_bounds(self, gains: Gains) -> str | None:
        """Says which of these faceplate values lies outside `bounds`, if any does."""
        for key, (low, high) in self.bounds.items():
            # A float32 tag holds a bound itself as a hair beyond it.
            if key in gains and not low - _HAIR * abs(low) <= gains[key] <= high + _HAIR * abs(high):
                return f"{self.form.describe({key: gains[key]})} is outside bounds.{key} = [{low:g}, {high:g}]"
        return None

    @property
    def _pid_table(self) -> PidTable:
        return self.controller if isinstance(self.controller, PidTable) else _NO_GAINS

    def check(self) -> None:
        self._check_gain_keys()
        running = self._checked_controller()
        self.settings(self.sample_time or 1.0, running)
        if self.tags and self.tags.r is None and self.design.experiment == "closed-loop":
            raise KeyProblem("is missing; give the setpoint's node id.", "tags", "r")
        if self.gain_tags and isinstance(self.controller, TransferFunction):
            raise KeyProblem("is a transfer function, but there are gain tags; give a PID form instead.", "controller")
        derivative = self.design.structure == "pid" or self.form.keys[2] in self.gain_tags
        derivative = derivative or bool(self._pid_table.gains.get(self.form.keys[2]))
        derivative = derivative or getattr(self.columns, self.form.keys[2]) is not None
        if derivative and not self.has_derivative:
            message = "is missing; copy the time of the block's derivative filter (TM_LAG, fTd or CYCLE), in seconds."
            raise KeyProblem(f"{message} {self.caution or ''}".strip(), "controller", "filter_time")
        if self.write_back:
            self._check_write_back()
        if self.test:
            self._check_test(self.test)

    def _check_test(self, test: ExperimentTable) -> None:
        if self.design.experiment == "open-loop":
            raise KeyProblem('moves the setpoint, so it needs design.experiment = "closed-loop".', "test")
        for key in ("test_bias", "test_heartbeat") if self.tags and test.write == "bias" else ():
            if key not in self.test_tags:
                raise KeyProblem('is missing; test.write = "bias" needs test_bias and test_heartbeat.', "tags", key)

    def _check_gain_keys(self) -> None:
        columns = {key: column for key in GAIN_KEYS if (column := getattr(self.columns, key)) is not None}
        tables: dict[str, Mapping[str, object]] = {
            "controller": self.configured_gains,
            "tags": self.gain_tags,
            "bounds": self.bounds,
            "columns": columns,
        }
        for table, keys in tables.items():
            for key in keys:
                if key not in self.form.keys:
                    raise KeyProblem(
                        f"form {self.form.name} has no such setting; use {', '.join(self.form.keys)}, "
                        "or name another form in controller.",
                        table,
                        key,
                    )

    def _checked_controller(self) -> Controller | Literal["from-data"] | None:
        """C0, with stand-ins for the gains that tags will supply."""
        try:
            if not self.gain_tags:
                return self.configured_controller
            given = self._pid_table.gains
            sign = -1.0 if self.form.algorithm == "parallel" and min(given.values(), default=0) < 0 else 1.0
            return self.pid(dict.fromkeys(self.gain_tags.keys() - given.keys(), sign))
        except InputError as error:
            raise KeyProblem(str(error), "controller") from None

    def _check_write_back(self) -> None:
        if self.design.structure == "arx":
            raise KeyProblem('only PID gains can be written; use structure = "pi" or "pid".', "write_back")
        derivative = self.design.structure == "pid" or self._pid_table.gains.get(self.form.keys[2])
        for key in self.form.keys[: 3 if derivative else 2]:
            if key not in self.gain_tags:
                raise KeyProblem("is missing; write_back = true needs a tag for each gain that changes.", "tags", key)


_NO_GAINS = PidTable()
