"""The `test` table of a loop: how far a setpoint test may go, and who makes its moves."""

from typing import Annotated, Literal

from pydantic import Field

from vrft_agent.agent.config.values import AnyCase, Duration, KeyProblem, Number, Range, Table, Text
from vrft_agent.tuning.terms.experiment import ExperimentLimits

Distance = Annotated[Number, Field(gt=0)]


class ExperimentTable(Table):
    """A test is aborted once the measurement is `y_band`, or the output `u_band`, from where it began.

    So it is once one of the `guards`, which are other signals or loops' measurements, leaves its band.
    """

    max_step: Distance
    max_time: Duration
    write: Annotated[Literal["none", "bias", "setpoint"], AnyCase] = "none"
    y_band: Distance | None = None
    u_band: Distance | None = None
    guards: dict[Text, Range] = Field(default_factory=dict)

    def limits(self) -> ExperimentLimits:
        return ExperimentLimits(max_step=self.max_step, max_time=self.max_time)

    def check(self) -> None:
        if self.y_band is not None and self.y_band <= self.max_step:
            raise KeyProblem("must be above max_step, or following the setpoint would abort the test.", "y_band")
