"""Names a sustained oscillation in data that are too weak to say what causes it."""

from dataclasses import replace

from vrft_agent.tuning.health.oscillation import find_oscillation
from vrft_agent.tuning.health.tracking import track
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Reason, Verdict
from vrft_agent.tuning.terms.wording import duration_text, number_text


def swing_first(verdict: Verdict, data: LoopData, settings: Settings) -> Verdict:
    """A swing leads a refusal for want of excitation. That reason stays second, since it says which moves would do."""
    if verdict.reasons[0].code not in ("low_excitation", "reactive_setpoint") or settings.experiment == "open-loop":
        return verdict
    swing = find_oscillation(track(data, settings.output_limits), settings.sample_time)
    if swing is None:
        return verdict
    reason = Reason(
        "oscillating",
        f"The loop swings by {number_text(swing.amplitude, 2)} every {duration_text(swing.period)}, and these data "
        "cannot show why. Put it in manual for a few periods. If the swing goes on, it comes from a load or a "
        "neighbouring loop. If it stops, the tuning is too aggressive or the valve sticks: step the output back and "
        "forth while in manual, and the log will show the plant.",
    )
    return replace(verdict, reasons=(reason, *verdict.reasons))
