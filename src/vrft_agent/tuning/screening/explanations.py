"""The words for what screening found. Each message says what to do next."""

from collections import Counter

from vrft_agent.tuning.screening.block import Block
from vrft_agent.tuning.screening.screen import Screened
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.verdict import Mask, MaskCause, Reason
from vrft_agent.tuning.terms.wording import duration_text, number_text

_CAUSES: dict[MaskCause, str] = {
    "missing": "missing or of bad quality",
    "manual": "in manual",
    "saturated": "at an output limit",
    "spike": "spikes or sentinel values",
    "frozen": "from a frozen sensor",
    "other_controller": "not produced by the running controller",
    "too_short": "in stretches too short to use",
    "partner_test": "during another loop's test",
    "before_change": "from before the plant changed",
    "open_cascade": "while the inner loop was not in automatic or at a limit",
}
# Gains that are off by about this factor were probably entered in the wrong unit.
_MINUTE = 60


def _counts(masks: tuple[Mask, ...]) -> Counter[MaskCause]:
    counts: Counter[MaskCause] = Counter()
    for mask in masks:
        counts[mask.cause] += mask.stop - mask.start
    return counts


def _left_out(masks: tuple[Mask, ...]) -> str:
    return ", ".join(f"{count} {_CAUSES[cause]}" for cause, count in _counts(masks).most_common())


def data_masked(masks: tuple[Mask, ...]) -> Reason:
    return Reason("data_masked", f"Samples left out: {_left_out(masks)}. The report marks them.")


def block_notes(block: Block, sample_time: float) -> list[Reason]:
    """What the log shows of the PID block beyond its law."""
    found = []
    if block.period > 1:
        found.append(
            f"It runs once in {duration_text(block.period * sample_time)}, or its output is logged that seldom. The "
            "design allows for that as dead time."
        )
    if block.dead_band:
        found.append(
            f"It ignores errors within {number_text(block.dead_band, 2)} of the setpoint. The design is for larger "
            "errors: no gains remove one inside that dead band."
        )
    if block.filter_lag:
        found.append(
            f"It filters the measurement, with a time constant of {duration_text(block.filter_lag * sample_time)}. The "
            "design counts that as part of the plant."
        )
    opening = "The log shows more of the PID block than its gains."
    notes = [Reason("block_behaviour", " ".join([opening, *found]))] if found else []
    return notes + ([_timing_uncertain(block.allowance * sample_time)] if block.allowance else [])


def _timing_uncertain(allowance: float) -> Reason:
    return Reason(
        "timing_uncertain",
        f"The output answers the measurement up to {duration_text(allowance)} later than their timestamps say, and no "
        "one skew lines them up. All of that is allowed for, which makes a design cautious. Have one clock stamp the "
        "loop's tags, and log them uncompressed.",
    )


def saturated_first(claim: Reason, share: float) -> Reason:
    """The claim of a proposal, for a loop that spends that share of its time where the gains have no say."""
    return Reason(
        claim.code,
        f"The output was at a limit {share:.0%} of the time, where no gains help: check the setpoint and the valve's "
        f"size. What follows holds only off the limits. {claim.message}",
    )


def gains_text(controller: Controller) -> str:
    if not isinstance(controller, Pid):
        num, den = (", ".join(number_text(x, 4) for x in part) for part in (controller.num, controller.den))
        return f"num = [{num}], den = [{den}]"
    parts = [f"kp = {number_text(controller.kp)}"]
    parts.append(f"ti = {number_text(controller.ti)} s" if controller.ki else "no integral")
    if controller.td:
        parts.append(f"td = {number_text(controller.td)} s, derivative_weight = {controller.derivative_weight:.2g}")
    if controller.setpoint_weight != 1:
        parts.append(f"setpoint_weight = {controller.setpoint_weight:.2g}")
    return ", ".join(parts)


def controller_estimated(running: Controller) -> Reason:
    return Reason(
        "controller_estimated",
        f"The running controller was estimated from the data as {gains_text(running)} in standard form. Compare "
        "that with the faceplate before you change anything.",
    )


def nothing_usable(screened: Screened, needed: int, frozen: bool = False) -> Refusal:
    counts, usable = _counts(screened.masks), sum(map(len, screened.stretches))
    if frozen or (counts and counts.most_common(1)[0][0] == "frozen"):
        return Refusal("frozen_sensor", "The measurement does not move. Check the sensor, its wiring and its tag.")
    if counts and counts.most_common(1)[0][0] == "open_cascade":
        cause = f"Too few samples are usable: {counts['open_cascade']} came {_CAUSES['open_cascade']}."
        return Refusal("too_few_samples", f"{cause} Close the cascade, and keep the inner loop off its limits.")
    return Refusal(
        "too_few_samples",
        f"Too few samples are usable: {usable}, where at least {needed} are needed. Log for longer, and "
        "include a setpoint step or a move of the output in manual.",
    )


def never_in_automatic(needed: int) -> Refusal:
    return Refusal(
        "too_few_samples",
        f"The loop was in automatic and off its limits for fewer than {needed} samples, so the running gains cannot be "
        'checked against the data. Log it in automatic too; for a test in manual alone, set experiment = "open-loop".',
    )


def broken_up(needed: float) -> Refusal:
    return Refusal(
        "too_few_samples",
        f"The usable data come in stretches too short to show the loop's response. Log a step with at least "
        f"{duration_text(needed)} free of gaps and bad samples.",
    )


def controller_mismatch(screened: Screened) -> Refusal:
    stated, suggested = screened.running, screened.check.suggested
    if stated is None or suggested is None:
        law = "any PID law" if stated is None or isinstance(stated, Pid) else "the stated controller"
        return Refusal(
            "controller_mismatch",
            f"The output does not follow {law} from this setpoint and measurement. Check that the tags or columns "
            "belong to one loop, that one clock stamps them and that it was in automatic. Look for an override or for "
            "feedforward, which needs a tag or a column of its own.",
        )
    hint = ""
    if isinstance(stated, Pid) and isinstance(suggested, Pid) and stated.ki and suggested.ki:
        factor = max(stated.ti / suggested.ti, suggested.ti / stated.ti)
        hint = " The integral times differ by about 60: minutes for seconds?" * (0.7 < factor / _MINUTE < 1.4)
    return Refusal(
        "controller_mismatch",
        f"The output was not produced by the stated controller ({gains_text(stated)}); the data suggest "
        f"{gains_text(suggested)}, in standard form.{hint} Correct the gains, their form or their units, or set "
        'controller = "from-data".',
    )
