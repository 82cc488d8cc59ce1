"""Names a sustained oscillation that a verdict would otherwise pass over."""

import math
from dataclasses import replace

import numpy as np

from vrft_agent.tuning.health.figures import MIN_SHARE
from vrft_agent.tuning.health.oscillation import find_oscillation
from vrft_agent.tuning.health.tracking import track
from vrft_agent.tuning.loads.partner_tests import undisturbed
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Reason, Verdict
from vrft_agent.tuning.terms.wording import duration_text, number_text

# A swing is sought in all the data, and then in ever less of their end, down to this many rows.
_LATEST = 2000


def swinging(data: LoopData, settings: Settings) -> Refusal | None:
    """A loop that swings is never `keep`, even where its gains look right on the fitted plant."""
    data = undisturbed(data)
    # A swing must fill a share of the rows that are searched, so a long calm past would hide one that has set in.
    looks = 1 + int(math.log(max(len(data) / _LATEST, 1), 1 / MIN_SHARE))
    starts = len(data) * (1 - MIN_SHARE ** np.arange(looks))
    swing = next(filter(None, (_swing(_from_row(data, round(start)), settings) for start in starts)), None)
    if swing is None:
        return None
    return Refusal(
        "oscillating",
        f"{swing}, and no certified tuning would stop it. Put it in manual for a few periods: if the swing goes on, "
        "it comes from a load or a neighbouring loop; if it stops, look at the valve.",
        progress=1.0,
    )


def swing_first(verdict: Verdict, data: LoopData, settings: Settings) -> Verdict:
    """A swing leads a refusal for want of excitation. That reason stays second, since it says which moves would do."""
    if verdict.reasons[0].code not in ("low_excitation", "reactive_setpoint"):
        return verdict
    if not (swing := _swing(undisturbed(data), settings)):
        return verdict
    reason = Reason(
        "oscillating",
        f"{swing}, and these data cannot show why. Put it in manual for a few periods. If the swing goes on, it comes "
        "from a load or a neighbouring loop. If it stops, the tuning is too aggressive or the valve sticks: step the "
        "output back and forth while in manual, and the log will show the plant.",
    )
    return replace(verdict, reasons=(reason, *verdict.reasons))


def _swing(data: LoopData, settings: Settings) -> str | None:
    closed = settings.experiment == "closed-loop"
    swing = find_oscillation(track(data, settings.output_limits), settings.sample_time) if closed else None
    if swing is None:
        return None
    return f"The loop swings by {number_text(swing.amplitude, 2)} every {duration_text(swing.period)}"


def _from_row(data: LoopData, start: int) -> LoopData:
    signals = {name: values[start:] for name, values in vars(data).items() if isinstance(values, np.ndarray)}
    return replace(data, loads={}, **signals)
