"""The health of a run of batches, each weighted by the time that it speaks for. Plain Python."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from vrft_agent.tuning.health.figures import MIN_SHARE, Health, Oscillation
from vrft_agent.tuning.terms.verdict import Retune

# A batch shorter than this share of one that showed a fault may be too short to show it, and so cannot deny it.
SHORTEST_WITNESS = 0.5
# A fault in this many of the latest batches is no fluke. It counts in full, or a sound day would hide it for hours.
IN_A_ROW = 2


def pooled(batches: Sequence[Health]) -> Health:
    """One figure for all of the batches, oldest first, without `retune`."""
    duration = sum(batch.duration for batch in batches)
    banded = [batch for batch in batches if batch.valve]
    sticking = _share(batches, lambda batch: float(bool(batch.stiction))) >= MIN_SHARE
    timed = [batch for batch in batches if batch.harris_index is not None]
    beyond = _mean((batch.time_beyond_deviation, batch.time_in_control) for batch in batches)
    judged = next((batch for batch in reversed(batches) if batch.iae is not None), None)
    return Health(
        duration=duration,
        good_data=_mean((batch.good_data, batch.duration) for batch in batches) or 0.0,
        time_in_auto=_mean((batch.time_in_auto, batch.duration) for batch in batches),
        time_saturated=_mean((batch.time_saturated, batch.time_in_control) for batch in batches),
        iae=_total(batch.iae for batch in batches),
        valve_travel=_total(batch.valve_travel for batch in batches),
        frozen=_share(batches, lambda batch: float(batch.frozen)) >= MIN_SHARE,
        oscillation=_oscillation(batches),
        harris_index=_mean((batch.harris_index, batch.time_in_control) for batch in batches),
        harris_dead_time=timed[-1].harris_dead_time if timed else None,
        stiction=sticking or (False if any(batch.stiction is not None for batch in batches) else None),
        valve=next((batch.valve for batch in reversed(banded) if batch.stiction == sticking), None),
        time_beyond_deviation=beyond if judged and judged.time_beyond_deviation is not None else None,
    )


def latest_word(earlier: Retune | None, later: Retune | None) -> Retune | None:
    """Of two verdicts on the same gains. A prediction stands until one says more, or speaks against it."""
    if later is None or (earlier and earlier.predicted and later.gain and not (later.predicted or later.lively)):
        return earlier
    return later


def _oscillation(batches: Sequence[Health]) -> Oscillation | None:
    share = _share(batches, lambda batch: batch.oscillation.share if batch.oscillation else 0.0)
    if share < MIN_SHARE:
        return None
    swings = sorted((batch.oscillation for batch in batches if batch.oscillation), key=lambda swing: swing.period)
    return replace(swings[len(swings) // 2], share=share)


def _share(batches: Sequence[Health], lasting: Callable[[Health], float]) -> float:
    """The share of the time for which a fault lasted, among the batches that could have shown it."""

    def length(batch: Health) -> float:
        return batch.time_in_control if in_control else batch.duration * batch.good_data

    showing = [batch for batch in batches if lasting(batch)]
    in_control = all(batch.time_in_control for batch in showing)  # a valve can show in manual too
    shortest = SHORTEST_WITNESS * min(map(length, showing), default=0.0)
    witnesses = [(lasting(batch), length(batch)) for batch in batches if length(batch) >= shortest]
    latest = min((share for share, _ in witnesses[-IN_A_ROW:]), default=0.0)
    return max(_mean(witnesses) or 0.0, latest)


def _mean(weighted: Iterable[tuple[float | None, float]]) -> float | None:
    known = [(value, weight) for value, weight in weighted if value is not None and weight > 0]
    total = sum(weight for _, weight in known)
    # Rounded, so that a share that is the same in every batch comes out as it went in.
    return round(sum(value * weight for value, weight in known) / total, 12) if known else None


def _total(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) if known else None
