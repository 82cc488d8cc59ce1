"""Tells the reader of a verdict when the loop's kind was taken from its name."""

from dataclasses import replace

from vrft_agent.agent.config import LoopConfig
from vrft_agent.tuning.terms.verdict import Reason, Verdict


def with_kind_note(verdict: Verdict, config: LoopConfig | None) -> Verdict:
    if verdict.kind is None or config is None or config.kind or verdict.verdict == "refuse":
        return verdict
    message = f"Its name makes it a {verdict.kind} loop, with no hidden resonance. If that is wrong, set `kind`."
    return replace(verdict, reasons=(*verdict.reasons, Reason("kind_from_name", message)))
