"""What a design answers. Plain Python, so that showing a stored verdict does not load numpy.

Every number here is finite, `Pid.ti` apart. Times are seconds; u and y keep the units of the data.
"""

from dataclasses import dataclass
from typing import Literal

from vrft_agent.tuning.terms.controller import Controller, TransferFunction
from vrft_agent.tuning.terms.experiment import Plan
from vrft_agent.tuning.terms.kind import Kind
from vrft_agent.tuning.terms.load import Load, LoadStep
from vrft_agent.tuning.terms.partner import Partner
from vrft_agent.tuning.terms.settings import Goal
from vrft_agent.tuning.terms.valve import Valve

Outcome = Literal["propose", "keep", "refuse"]
MaskCause = Literal[
    "missing",
    "manual",
    "saturated",
    "spike",
    "frozen",
    "other_controller",
    "too_short",
    "before_change",
    "open_cascade",
    "partner_test",
]
ReasonCode = Literal[
    # why a proposal is made, and what qualifies it
    "improves_performance",
    "improves_robustness",
    "meets_limits",
    "requested",
    "breaks_limit",
    "level_room",
    "no_integral",
    "matches_reference",
    "reference_unreachable",
    "held_back",
    "controller_estimated",
    "data_masked",
    "unstable_plant",
    "gain_varies",
    "valve_play",
    "timing_uncertain",
    "block_behaviour",
    "loads_used",
    "load_steps",
    "starts_at_step",
    "kind_from_name",
    "helps_partner",
    "together",
    "partners_found",
    "poor_pairing",
    # keep
    "already_good",
    "gain_uncertain",
    "goal_unstated",
    "held_by_partner",
    # refuse
    "too_few_samples",
    "frozen_sensor",
    "low_excitation",
    "controller_mismatch",
    "plant_changed",
    "sticking_valve",
    "unexplained_upset",
    "reactive_setpoint",
    "too_lively",
    "oscillating",
    "poor_fit",
    "no_feasible_controller",
    "design_failed",
    "gains_scheduled",
    "load_with_setpoint",
    "partner_at_risk",
    "partner_unknown",
    "wrong_pairing",
    # the certificate
    "certified",
    "unstable",
    "not_enough_evidence",
]


@dataclass(frozen=True)
class Reason:
    """A stable `code` for programs, and a `message` that tells a person what to do next."""

    code: ReasonCode
    message: str


@dataclass(frozen=True)
class Breach:
    """A `limit` that some gains break, by its key in the configuration."""

    limit: str
    message: str


@dataclass(frozen=True)
class Retune:
    """`gain` is the share of the error that other gains would remove: as `predicted`, or else the least worth a change.

    `lively` means that the running gains are too aggressive: they leave too little margin. It is a stored name.
    Where the retune `smooths` an averaging level's output, `gain` is a share of that output's rate of change.
    """

    gain: float
    predicted: bool = False
    lively: bool = False
    smooths: bool = False


@dataclass(frozen=True)
class Mask:
    """Rows `start` up to but not including `stop` were left out."""

    start: int
    stop: int
    cause: MaskCause


@dataclass(frozen=True)
class Interval:
    """A prediction, with the range that holds 90% of the plants that the data allow."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Performance:
    """How one controller does on the plant that the data imply. None stands for unbounded.

    The IAE figures are for a unit step of the setpoint and a unit load step at the plant's input. `overshoot` is a
    fraction of the step, `settling_time` is to within 5%, `gain_margin` is a factor, `phase_margin` is in degrees.
    `load_peak` is the furthest that the load step moves y. `step_travel` is the distance that u moves after the
    setpoint step. Noise gives u the standard deviation `output_noise`, and moves it by `noise_travel` in an hour.
    """

    setpoint_iae: Interval | None
    load_iae: Interval | None
    overshoot: Interval | None
    settling_time: Interval | None
    peak_sensitivity: Interval | None
    gain_margin: Interval | None
    phase_margin: Interval | None
    delay_margin: Interval | None
    load_peak: Interval | None = None
    step_travel: Interval | None = None
    output_noise: Interval | None = None
    noise_travel: Interval | None = None


@dataclass(frozen=True)
class Prediction:
    """The running controller against the proposed one. Either is None where there is no such controller.

    `improvement` is the fraction by which the cost under the loop's goal falls. `noise_gain` is the factor
    by which valve movement from measurement noise grows.
    """

    old: Performance | None
    new: Performance | None
    improvement: Interval | None = None
    noise_gain: float | None = None


@dataclass(frozen=True)
class Band:
    """A predicted curve with its 90% range."""

    value: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]


@dataclass(frozen=True)
class Responses:
    """The measurement after a unit setpoint step and after a unit load step, and the output after each."""

    time: tuple[float, ...]
    setpoint: Band
    load: Band
    setpoint_output: tuple[float, ...] | None = None
    load_output: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Nyquist:
    """The loop gain CG on the certificate's own estimate, with the radius of its uncertainty. `frequency` is rad/s."""

    frequency: tuple[float, ...]
    real: tuple[float, ...]
    imag: tuple[float, ...]
    radius: tuple[float, ...]


@dataclass(frozen=True)
class Curves:
    """What a plot needs. `nyquist` is that of the proposed controller, or of the running one if none is proposed."""

    old: Responses | None = None
    new: Responses | None = None
    nyquist: Nyquist | None = None


@dataclass(frozen=True)
class Certificate:
    """Whether the data establish that a controller stabilises the loop.

    `margin` is the least distance from the Nyquist curve's uncertainty band to -1, so 0 means that it touches.
    `peak_sensitivity` is that of the certificate's own estimate. Both are None where no estimate could be made.
    """

    certified: bool
    reasons: tuple[Reason, ...]
    margin: float | None = None
    peak_sensitivity: float | None = None


@dataclass(frozen=True)
class Estimate:
    """The estimator's own result `[b1..b_nb, a1..a_na]`, before any limit."""

    rho: tuple[float, ...]
    standard_errors: tuple[float, ...] | None
    nb: int
    na: int


@dataclass(frozen=True)
class Process:
    """The plant as a gain, `lags` and a dead time.

    `gain` is in units of y for one of u, and per second where the plant is `integrating`. The longest lag comes first.
    With a `damping` ratio, the first two lags are those of a pair that rings: each is one over its natural frequency.
    """

    gain: Interval
    lags: tuple[Interval, ...]
    dead_time: Interval
    integrating: bool = False
    damping: Interval | None = None


@dataclass(frozen=True)
class PlantModel:
    """The plant that the fit implies, from u to y. After decimation its `sample_time` exceeds that of the data.

    `process` is None where a gain, lags and a dead time cannot describe it.
    """

    transfer: TransferFunction
    sample_time: float
    process: Process | None = None


@dataclass(frozen=True)
class GainCurve:
    """The plant's `gain` at each `level` of the output "u" or the measurement "y", as a share of its highest there."""

    signal: Literal["u", "y"]
    level: tuple[float, ...]
    gain: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """The answer to one design. The first reason is the one that decided it.

    `controller` is set only with `propose`. `running` is the C0 that the design used, and `suggested` holds the
    gains that the data suggest when C0 does not match them. `progress` runs from 0 to 1 toward enough data.
    With a `gain_curve`, the plant, the prediction and the curves are those at the highest gain. They hold off the
    output limits, and `time_saturated` is the share of the data in automatic that was at one. `loads` answers for each
    of the data's, and `load_steps` holds the upsets that nothing measured. `kind`, `goal` and `max_deviation` are
    those that it was designed for. `retune` is what the data say of the running gains, whatever the preferences.

    A proposal is safe alone, and with any of its `partners`' proposals, unless it names loops that it goes `together`
    with. All of those gains then go in, this loop's among them, in the `write_order`, and back in the reverse.
    """

    verdict: Outcome
    reasons: tuple[Reason, ...]
    sample_time: float
    controller: Controller | None = None
    running: Controller | None = None
    running_estimated: bool = False
    suggested: Controller | None = None
    route: Literal["auto", "reference"] | None = None
    progress: float = 0.0
    estimate: Estimate | None = None
    plant: PlantModel | None = None
    certificate: Certificate | None = None
    prediction: Prediction | None = None
    curves: Curves | None = None
    masks: tuple[Mask, ...] = ()
    valve: Valve | None = None
    gain_curve: GainCurve | None = None
    test: Plan | None = None
    time_saturated: float = 0.0
    loads: tuple[Load, ...] = ()
    load_steps: tuple[LoadStep, ...] = ()
    kind: Kind | None = None
    goal: Goal | None = None
    max_deviation: float | None = None
    retune: Retune | None = None
    partners: tuple[Partner, ...] = ()
    together: tuple[str, ...] = ()
    write_order: tuple[str, ...] = ()
