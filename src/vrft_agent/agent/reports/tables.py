"""The words and figures that the terminal and the page both show."""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass
from itertools import zip_longest

from vrft_agent.agent.reports.subject import Subject
from vrft_agent.tuning.health.figures import Health, Oscillation, where_gains_help
from vrft_agent.tuning.terms.controller import Controller, Pid, feedback
from vrft_agent.tuning.terms.verdict import Interval, Reason, Verdict
from vrft_agent.tuning.terms.wording import duration_text, listed_text, number_text, time_unit

CAVEAT = "The certificate is statistical, and holds for a linear plant near the logged operating point."
GAIN_DIGITS = 5  # An operator keys these in, and the result must pass for the proposal itself.

_HEADLINES = {"propose": "new gains proposed", "keep": "keep the running gains", "refuse": "no change can be supported"}
_COSTS = {"load": "load error", "setpoint": "setpoint error", "averaging": "output's rate of change"}
_WATCH = {"watch": "Watching", "confirm": "Confirmed", "roll_back": "Rollback"}


@dataclass(frozen=True)
class Cell:
    """A value, and in smaller print its range."""

    text: str
    range: str = ""

    def __str__(self) -> str:
        return f"{self.text} ({self.range})" if self.range else self.text


@dataclass(frozen=True)
class Table:
    """The first heading is that of the row labels."""

    headings: tuple[str, ...]
    rows: tuple[tuple[str, tuple[Cell, ...]], ...]


def headline(subject: Subject) -> str:
    verdict = subject.verdict
    if not subject.checked:
        return _HEADLINES[verdict.verdict] + (
            f", only with {listed_text(verdict.together)}" if verdict.together else ""
        )
    broken = any(reason.code == "breaks_limit" for reason in verdict.reasons)
    return (
        "candidate NOT certified"
        if verdict.verdict != "propose"
        else "candidate is stable" + ", but breaks a limit" * broken
    )


def reasons(verdict: Verdict) -> list[Reason]:
    """All but those that `stability` and the list of partners give."""
    elsewhere = {"certified": verdict.certificate, "partners_found": verdict.partners}
    return [reason for reason in verdict.reasons if not elsewhere.get(reason.code)]


def gains_table(subject: Subject) -> Table | None:
    """As the faceplate shows them; as polynomials in q^-1 where a controller is no PID."""
    verdict = subject.verdict
    running = "Running (estimated)" if verdict.running_estimated else "Running"
    named = {running: verdict.running, subject.new: verdict.controller, "The data suggest": verdict.suggested}
    columns = {name: _settings(subject, controller) for name, controller in named.items() if controller}
    labels = dict.fromkeys(label for settings in columns.values() for label in settings)
    rows = tuple((label, tuple(Cell(settings.get(label, "-")) for settings in columns.values())) for label in labels)
    return Table(("Gains", *columns), rows) if columns else None


def gains_text(subject: Subject, controller: Controller | None) -> str:
    """On one line. A derivative that neither the running gains nor the new ones have is left out."""
    if controller is None:
        return "unknown"
    both = (subject.verdict.running, subject.verdict.controller)
    settings = list(_settings(subject, controller).items())
    plain = isinstance(controller, Pid) and not any(isinstance(each, Pid) and each.td for each in both)
    return ", ".join(f"{label} {text}" for label, text in (settings[:2] if plain else settings))


def _settings(subject: Subject, controller: Controller) -> dict[str, str]:
    if isinstance(controller, Pid):
        return {
            label: "off" if math.isinf(value) else f"{number_text(value, GAIN_DIGITS)} {unit}".rstrip()
            for label, value, unit in subject.faceplate(controller)
        }
    transfer = feedback(controller, subject.verdict.sample_time)
    polynomials = {"num": transfer.num, "den": transfer.den}
    return {name: ", ".join(number_text(x, 9) for x in values) for name, values in polynomials.items()}


def _in(unit: str, scale: float = 1.0) -> Callable[[Interval], Cell]:
    def cell(interval: Interval) -> Cell:
        value, low, high = (number_text(x * scale) for x in (interval.value, interval.low, interval.high))
        return Cell(value + unit, f"{low} to {high}" if low != high else "")

    return cell


def _percent(interval: Interval) -> Cell:
    return _in("%")(Interval(*(round(100 * x) for x in (interval.value, interval.low, interval.high))))


def prediction_table(subject: Subject) -> Table | None:
    prediction = subject.verdict.prediction
    named = {"Running": prediction.old, subject.new: prediction.new} if prediction else {}
    columns = {name: performance for name, performance in named.items() if performance}
    if not columns:
        return None

    def row(
        label: str, field: str, show: Callable[[Interval], Cell] | None, absent: str
    ) -> tuple[str, tuple[Cell, ...]]:
        intervals: list[Interval | None] = [getattr(performance, field) for performance in columns.values()]
        unit, length = time_unit(min((interval.value for interval in intervals if interval), default=0.0))
        show = show or _in(f" {unit}", 1 / length)
        return label, tuple(show(interval) if interval else Cell(absent) for interval in intervals)

    rows = (
        row("Setpoint step IAE", "setpoint_iae", _in(""), "unbounded"),
        row("Load step IAE", "load_iae", _in(""), "unbounded"),
        row("Overshoot", "overshoot", _percent, "-"),
        row("Settling time", "settling_time", None, "does not settle"),
        row("Peak sensitivity", "peak_sensitivity", _in(""), "unbounded"),
        row("Gain margin", "gain_margin", _in("x"), "unbounded"),
        row("Phase margin", "phase_margin", _in(" deg"), "unbounded"),
        row("Delay margin", "delay_margin", None, "unbounded"),
    )
    return Table(("Predicted (90% range)", *columns), rows)


def movement_figures(verdict: Verdict) -> list[tuple[str, str]]:
    """How far a load moves y, and how much u moves, each from the running gains to the new ones."""
    labels = {
        "load_peak": "Load step peak",
        "step_travel": "Output travel, setpoint step",
        "output_noise": "Output noise",
        "noise_travel": "Travel by noise, per hour",
    }
    return [(label, text) for field, label in labels.items() if (text := _from_to(verdict, field))]


def _from_to(verdict: Verdict, field: str) -> str:
    """Empty for a stored verdict that lacks the figure."""
    performances = (verdict.prediction.old, verdict.prediction.new) if verdict.prediction else ()
    intervals = (getattr(performance, field, None) for performance in performances)
    return " to ".join(number_text(interval.value, 2) for interval in intervals if interval)


def process_figures(verdict: Verdict) -> list[tuple[str, Cell]]:
    """The plant's gain, lags and dead time, where those describe it."""
    if not (process := verdict.plant.process if verdict.plant else None):
        return []

    def time(interval: Interval) -> Cell:
        unit, length = time_unit(interval.value)
        return _in(f" {unit}", 1 / length)(interval)

    name, unit = ("integrating gain", "/s") if process.integrating else ("gain", "")
    figures = [(name, _in(unit)(process.gain))]
    lags = process.lags[2 if process.damping else 0 :]
    if process.damping:
        period = Interval(*(math.tau * x for x in astuple(process.lags[0])))
        figures += [("natural period", time(period)), ("damping ratio", _in("")(process.damping))]
    return [*figures, *(("lag", time(lag)) for lag in lags), ("dead time", time(process.dead_time))]


def effect(verdict: Verdict) -> str | None:
    """What the proposal does to the control error and to the valve."""
    if verdict.prediction is None or verdict.controller is None:
        return None
    sentences = []
    if change := verdict.prediction.improvement:
        direction, sign = ("falls", 1) if change.value >= 0 else ("rises", -1)
        low, high = sorted((round(100 * sign * change.low), round(100 * sign * change.high)))
        where = where_gains_help(verdict.time_saturated)
        what = _COSTS.get(verdict.goal or "", "error")
        sentences.append(f"The {what} {direction} by {abs(change.value):.0%} ({low}% to {high}%){where}.")
    if verdict.prediction.noise_gain is not None:
        sentences.append(f"The valve is {number_text(verdict.prediction.noise_gain, 2)}x as noisy.")
    return " ".join(sentences) or None


def stability(subject: Subject) -> str | None:
    """What the certificate found, without the reasons that the verdict gives itself."""
    verdict = subject.verdict
    if (certificate := verdict.certificate) is None:
        return None
    figures = {"margin": certificate.margin, "peak sensitivity": certificate.peak_sensitivity}
    known = ", ".join(f"{name} {number_text(value)}" for name, value in figures.items() if value is not None)
    if not certificate.certified:
        return " ".join(
            ["Not certified.", *(reason.message for reason in certificate.reasons if reason not in verdict.reasons)]
        )
    whose = subject.new.lower() if verdict.controller else "running"
    return f"The {whose} gains are certified on an independent estimate{f' ({known})' if known else ''}. {CAVEAT}"


def data_progress(verdict: Verdict) -> str | None:
    wanting = verdict.verdict == "refuse" and verdict.reasons[0].code in ("low_excitation", "too_few_samples")
    return f"{verdict.progress:.0%} of the way to enough data." if wanting else None


def watch_text(subject: Subject) -> str | None:
    judgement = subject.judgement
    return f"{_WATCH[judgement.decision]}. {judgement.message}" if judgement else None


def health_text(subject: Subject) -> str | None:
    """None also for an open-loop log, which has neither a setpoint nor a mode."""
    health, scope = subject.health, " in the last batch" if subject.earlier_health else ""
    return f"{health.score:.0%}{scope}, {health.phrase}." if health and health.time_in_auto is not None else None


def health_scope(subject: Subject) -> str | None:
    """Where the data are several batches: which part of them the health covers, and what swung in the rest."""
    if not (subject.health and subject.earlier_health):
        return None
    scope = f"These figures cover only the last batch: the last {duration_text(subject.health.duration)} of the data."
    swings = [health.oscillation for health in subject.earlier_health if health.oscillation]
    if not swings:
        return scope
    worst, count = max(swings, key=lambda swing: swing.amplitude), len(subject.earlier_health)
    which = "the batch" if count == 1 else f"{len(swings)} of the {count} batches"
    return f"{scope} In {which} before it the loop oscillated: {_swing_text(worst)} at the worst."


def _swing_text(swing: Oscillation) -> str:
    return f"every {duration_text(swing.period)}, amplitude {number_text(swing.amplitude, 2)}"


def health_figures(health: Health) -> list[tuple[str, str]]:
    """Label and text of each figure that the batch gives."""

    def share(value: float | None) -> str | None:
        return None if value is None else f"{value:.0%}"

    swing, harris = health.oscillation, None
    if health.harris_index is not None and health.harris_dead_time is not None:
        harris = f"{health.harris_index:.2f} at a dead time of {duration_text(health.harris_dead_time)}"
    oscillation = None if health.iae is None else _swing_text(swing) if swing else "none sustained"
    figures = {
        "Duration": duration_text(health.duration),
        "Good data": share(health.good_data),
        "In automatic": share(health.time_in_auto),
        "Saturated": share(health.time_saturated),
        "IAE": None if health.iae is None else number_text(health.iae),
        "Valve travel": None if health.valve_travel is None else number_text(health.valve_travel),
        "Oscillation": oscillation,
        "Harris index": harris,
        "Beyond max_deviation": share(health.time_beyond_deviation or None),
        "Stiction sign": None if health.stiction is None else "yes" if health.stiction else "no",
        "Valve band": None if health.valve is None else f"{health.valve.band_text} units of u",
    }
    return [(label, text) for label, text in figures.items() if text is not None]


def estimate_figures(verdict: Verdict) -> list[tuple[str, str]]:
    """The estimator's own coefficients and their standard errors. They mean something only under a given reference."""
    if (estimate := verdict.estimate) is None or verdict.route != "reference":
        return []
    names = [*(f"b{k + 1}" for k in range(estimate.nb)), *(f"a{k + 1}" for k in range(estimate.na))]
    errors = [f" +/- {number_text(error, 2)}" for error in estimate.standard_errors or ()]
    rows = zip_longest(names, (number_text(value, GAIN_DIGITS) for value in estimate.rho), errors, fillvalue="")
    return [(name, value + error) for name, value, error in rows]
