"""What a survey says of one loop."""

from dataclasses import dataclass

from vrft_agent.agent.config import LoopConfig
from vrft_agent.agent.reports.subject import Subject


@dataclass(frozen=True)
class Surveyed:
    """A loop that could not be read has no `priority` and no health, and its `action` says why."""

    subject: Subject
    config: LoopConfig
    notes: tuple[str, ...]
    priority: float | None
    action: str
