"""What a design is asked to do. Plain Python, so that reading a configuration does not load numpy."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.controller import Controller, Pid, TransferFunction
from vrft_agent.tuning.terms.experiment import ExperimentLimits
from vrft_agent.tuning.terms.kind import Kind

Experiment = Literal["closed-loop", "open-loop"]
Estimator = Literal["ctls", "ols", "iv", "oci"]
Structure = Literal["pi", "pid", "arx"]
Goal = Literal["balanced", "load", "setpoint", "averaging"]
Weighting = Literal["whitened", "paper"]


@dataclass(frozen=True, kw_only=True)
class FirstOrderReference:
    """A reference model given as a lag behind a dead time, both in seconds."""

    time_constant: float
    dead_time: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.time_constant < math.inf and 0 <= self.dead_time < math.inf):
            raise InputError("reference needs a time_constant above zero and a dead_time of zero or more, in seconds.")


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Bounds on a proposal.

    `max_sensitivity` bounds the peak of 1/(1+CG). `max_change` bounds the factor by which kp and kp/ti move (for
    ARX, the gain of C/C0 at any frequency). `max_noise_gain` bounds the factor by which valve movement from
    measurement noise grows. `max_derivative` bounds td/ti. `max_overshoot` is a share of a setpoint step, and
    `max_output_noise` the standard deviation that measurement noise gives u.
    """

    max_sensitivity: float = 1.6
    max_change: float = 4.0
    max_noise_gain: float | None = None
    max_derivative: float = 0.25
    max_overshoot: float | None = None
    max_output_noise: float | None = None

    def __post_init__(self) -> None:
        if not 1 < self.max_sensitivity < math.inf:
            raise InputError(f"max_sensitivity is {self.max_sensitivity}; give a number above 1, such as 1.6.")
        if not 1 < self.max_change < math.inf:
            raise InputError(f"max_change is {self.max_change}; give a factor above 1, such as 4.")
        if not 0 <= self.max_derivative <= 0.25:
            raise InputError(f"max_derivative is {self.max_derivative}; give a ratio from 0 to 0.25.")
        if self.max_noise_gain is not None and not self.max_noise_gain > 0:
            raise InputError(f"max_noise_gain is {self.max_noise_gain}; give a positive factor, such as 3.")
        if self.max_overshoot is not None and not 0 <= self.max_overshoot < 1:
            raise InputError(f"max_overshoot is {self.max_overshoot}; give a share of the step, such as 0.02 for 2%.")
        if self.max_output_noise is not None and not self.max_output_noise > 0:
            raise InputError(f"max_output_noise is {self.max_output_noise}; give a positive size, in units of u.")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything but the data that decides a verdict. Times are seconds; `controller` is C0."""

    sample_time: float
    controller: Controller | Literal["from-data"] | None = None
    output_limits: tuple[float, float] | None = None
    limits: Limits = Limits()
    experiment: Experiment = "closed-loop"
    estimator: Estimator = "ctls"
    weighting: Weighting = "whitened"
    structure: Structure | None = None
    nb: int | None = None
    na: int | None = None
    fixed: TransferFunction | None = None
    reference: TransferFunction | FirstOrderReference | Literal["auto"] = "auto"
    at_rest: bool = False
    test: ExperimentLimits | None = None
    starts_at_step: bool = False
    kind: Kind | None = None
    goal: Goal | None = None
    max_deviation: float | None = None
    largest_load: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.sample_time < math.inf:
            raise InputError(f"sample_time is {self.sample_time}; give a positive number of seconds.")
        if self.output_limits is not None and not self.output_limits[0] < self.output_limits[1]:
            raise InputError("output_limits must be [low, high] with low below high.")
        if self.experiment == "closed-loop" and self.controller is None:
            raise InputError('controller is missing; give the running gains, or controller = "from-data".')
        if self.experiment == "open-loop" and self.controller == "from-data":
            raise InputError('controller = "from-data" needs closed-loop data; give the gains or leave it out.')
        if self.reference == "auto" and self.estimator != "ctls":
            raise InputError(f'estimator = "{self.estimator}" needs a given reference; give one, or use "ctls".')
        if self.structure != "arx" and not (self.nb is None and self.na is None and self.fixed is None):
            raise InputError('nb, na and fixed describe an ARX controller; set structure = "arx" or remove them.')
        if (self.nb is not None and self.nb < 1) or (self.na is not None and self.na < 0):
            raise InputError("nb must be at least 1 and na at least 0.")
        if self.kind not in (None, *get_args(Kind)):
            raise InputError(f"kind is {self.kind!r}; give one of {', '.join(get_args(Kind))}, or None if unknown.")
        self._check_goal()

    def _check_goal(self) -> None:
        if self.goal not in (None, *get_args(Goal)):
            raise InputError(f"goal is {self.goal!r}; give one of {', '.join(get_args(Goal))}.")
        sizes = {"max_deviation": self.max_deviation, "largest_load": self.largest_load}
        for key, size in sizes.items():
            if size is not None and self.goal != "averaging":
                raise InputError(f'{key} describes an averaging level; set goal = "averaging" or remove it.')
            if size is not None and not 0 < size < math.inf:
                raise InputError(f"{key} is {size}; give a positive size.")
        if self.goal == "averaging" and self.max_deviation is None:
            raise InputError('goal = "averaging" needs max_deviation: how far the level may go from its setpoint.')
        if self.goal == "averaging" and self.reference != "auto":
            raise InputError('goal = "averaging" and a reference each set the speed of the loop; remove one.')

    @property
    def goal_is_open(self) -> bool:
        """Whether this is a level of which nobody has said how tightly it is to be held."""
        return self.kind == "level" and self.goal is None and self.reference == "auto"

    def without_preferences(self) -> "Settings":
        """What the loop is and what it is for, but no wish as to its tuning."""
        return Settings(
            sample_time=self.sample_time,
            controller=self.controller,
            output_limits=self.output_limits,
            limits=Limits(max_derivative=self.limits.max_derivative),
            experiment=self.experiment,
            at_rest=self.at_rest,
            starts_at_step=self.starts_at_step,
            kind=self.kind,
            goal=self.goal,
            max_deviation=self.max_deviation,
            largest_load=self.largest_load,
        )

    def structure_for(self, running: Controller | None) -> Structure:
        """The structure to design: the one asked for, else that of the running controller."""
        if self.structure is not None:
            return self.structure
        if isinstance(running, TransferFunction):
            return "arx"
        return "pid" if isinstance(running, Pid) and running.td else "pi"
