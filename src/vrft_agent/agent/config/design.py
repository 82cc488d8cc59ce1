"""The `design` and `limits` tables of a loop, which map onto `Settings`."""

from typing import Annotated, Literal

from pydantic import PlainValidator

from vrft_agent.agent.config.controller import read_polynomials
from vrft_agent.agent.config.values import AnyCase, Count, Number, Seconds, Table
from vrft_agent.tuning.terms.controller import TransferFunction
from vrft_agent.tuning.terms.settings import (
    Estimator,
    Experiment,
    FirstOrderReference,
    Goal,
    Limits,
    Settings,
    Structure,
    Weighting,
)

Reference = TransferFunction | FirstOrderReference | Literal["auto"]


class LagTable(Table):
    time_constant: Seconds
    dead_time: Seconds = FirstOrderReference.dead_time

    def check(self) -> None:
        self.reference()

    def reference(self) -> FirstOrderReference:
        return FirstOrderReference(**dict(self))


def _read_reference(value: object) -> Reference:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    if not isinstance(value, dict):
        raise ValueError('must be "auto", { time_constant = ..., dead_time = ... } or { num = [...], den = [...] }.')
    return read_polynomials(value) if value.keys() & {"num", "den"} else LagTable.model_validate(value).reference()


class DesignTable(Table):
    experiment: Annotated[Experiment, AnyCase] = Settings.experiment
    estimator: Annotated[Estimator, AnyCase] = Settings.estimator
    weighting: Annotated[Weighting, AnyCase] = Settings.weighting
    structure: Annotated[Structure, AnyCase] | None = None
    nb: Count | None = None
    na: Count | None = None
    fixed: Annotated[TransferFunction, PlainValidator(read_polynomials)] | None = None
    reference: Annotated[Reference, PlainValidator(_read_reference)] = Settings.reference
    at_rest: bool = Settings.at_rest
    starts_at_step: bool = Settings.starts_at_step
    goal: Annotated[Goal, AnyCase] | None = None
    max_deviation: Number | None = None
    largest_load: Number | None = None


class LimitsTable(Table):
    max_sensitivity: Number = Limits.max_sensitivity
    max_change: Number = Limits.max_change
    max_noise_gain: Number | None = Limits.max_noise_gain
    max_overshoot: Number | None = Limits.max_overshoot
    max_output_noise: Number | None = Limits.max_output_noise

    def check(self) -> None:
        self.limits()

    def limits(self) -> Limits:
        return Limits(**dict(self))
