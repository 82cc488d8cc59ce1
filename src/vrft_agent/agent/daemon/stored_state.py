"""What the metrics show of the database, read as plain numbers.

As mapped objects, the records of a large site take tens of megabytes at each scrape, which Python's heap then keeps.
"""

from collections.abc import Callable, Collection, Mapping, Set
from dataclasses import dataclass

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from vrft_agent.agent.lifecycle.experiments.states import displaced_tests, state_at
from vrft_agent.storage.models import Batch, Design, Experiment, ExperimentState, Proposal, Tuning
from vrft_agent.storage.queries import BY_THE_AGENT, is_newest, queue_length, standing_alarms, unfinished_writes
from vrft_agent.storage.summaries import health_from_json, present_summaries
from vrft_agent.tuning.health.figures import Health

Forecasts = Mapping[str, float | None]

PAGE = 100  # records that are unpacked at a time

HEALTH: dict[str, tuple[str, Callable[[Health], float | None]]] = {
    "auto_ratio": ("Share of the time in automatic", lambda h: h.time_in_auto),
    "saturated_ratio": ("Share of the time with the output at a limit", lambda h: h.time_saturated),
    "harris_index": ("Least possible variance over actual variance", lambda h: h.harris_index),
    "oscillation_period_seconds": ("Period, or 0 without one", lambda h: h.oscillation.period if h.oscillation else 0),
    "stiction": ("1 if the valve shows signs of sticking", lambda h: float(bool(h.stiction))),
    "mean_absolute_error": ("IAE over duration, in units of y", lambda h: h.iae and h.iae / h.duration),
    "valve_travel_rate": ("Output travel each second", lambda h: h.valve_travel and h.valve_travel / h.duration),
}
FORECASTS = {
    "vrft_predicted_improvement_ratio": (
        "Predicted fall in the cost under the loop's goal",
        ("prediction", "improvement", "value"),
    ),
    "vrft_predicted_peak_sensitivity": (
        "Predicted peak of 1/(1+CG)",
        ("prediction", "new", "peak_sensitivity", "value"),
    ),
    "vrft_certificate_margin": ("Distance from the uncertainty band to -1", ("certificate", "margin")),
}


@dataclass(frozen=True, slots=True)
class Pending:
    id: int
    age: float
    forecasts: Forecasts


@dataclass(frozen=True, kw_only=True)
class StoredState:
    """By loop, except that `proposals` is by state, and `health` first by the names in HEALTH.

    `progress` is that of the newest design, if that was under the present tuning. `tests` is the state of the newest
    test, or of one that has `displaced` the setpoint.
    """

    queue: int
    proposals: Mapping[str, int]
    progress: Mapping[str, float]
    writing: Set[str]
    alarmed: Set[str]
    scores: Mapping[str, float]
    health: Mapping[str, Mapping[str, float | None]]
    pending: Mapping[str, Pending]
    tests: Mapping[str, ExperimentState]
    displaced: Set[str]


def read_state(session: Session, now: float, loops: Collection[str], known: Mapping[int, Forecasts]) -> StoredState:
    """`known` are forecasts by proposal. Unpacking hundreds of verdicts would take a good part of a second."""
    counts = select(Proposal.state, func.count()).group_by(Proposal.state)
    present = select(func.max(Tuning.id)).where(Tuning.loop == Design.loop).correlate(Design).scalar_subquery()
    progress = select(Design.loop, Design.progress).join(Design.batch)
    progress = progress.where(is_newest(Design, loops, BY_THE_AGENT), Batch.tuning_id == present)
    tests = select(Experiment).where(is_newest(Experiment, loops)).execution_options(yield_per=PAGE)
    displaced = {test.loop: state_at(now, test) for test in displaced_tests(session)}
    return StoredState(
        queue=queue_length(session),
        proposals=dict(session.execute(counts).all()),
        progress=dict(session.execute(progress).all()),
        writing=set(unfinished_writes(session)),
        alarmed=set(standing_alarms(session)),
        scores={loop: summary.score for loop, summary in present_summaries(session, loops).items()},
        health=_health(session, loops),
        pending=_pending(session, now, loops, known),
        tests={test.loop: state_at(now, test) for test in session.scalars(tests)} | displaced,
        displaced=set(displaced),
    )


def _health(session: Session, loops: Collection[str]) -> dict[str, dict[str, float | None]]:
    """Of each loop's last batch alone."""
    figures: dict[str, dict[str, float | None]] = {name: {} for name in HEALTH}
    query = select(Batch.loop, Batch.health).where(is_newest(Batch, loops, Batch.health.is_not(None)))
    for loop, stored in session.execute(query.execution_options(yield_per=PAGE)):
        if health := health_from_json(stored):
            for name, (_, figure) in HEALTH.items():
                figures[name][loop] = figure(health)
    return figures


def _pending(
    session: Session, now: float, loops: Collection[str], known: Mapping[int, Forecasts]
) -> dict[str, Pending]:
    query = select(Proposal.id, Proposal.loop, Proposal.created_at, Proposal.design_id)
    rows = session.execute(query.where(Proposal.state == "pending", Proposal.expires_at > now)).all()
    return {
        loop: Pending(number, max(0.0, now - created_at), known.get(number) or _forecasts(session, design))
        for number, loop, created_at, design in rows
        if loop in loops
    }


def _forecasts(session: Session, design: int) -> Forecasts:
    def follow(document: object, path: tuple[str, ...]) -> float | None:
        for key in path:
            document = document.get(key) if isinstance(document, dict) else None
        return document if isinstance(document, float | int) else None

    verdict = session.scalar(select(Design.verdict).where(Design.id == design))
    return {name: follow(verdict, path) for name, (_, path) in FORECASTS.items()}
