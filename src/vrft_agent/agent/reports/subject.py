"""What a summary or a page is about."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime

from vrft_agent.connectors.pid_forms.form import PidForm
from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.verdict import Verdict
from vrft_agent.tuning.watch.judgement import Judgement

Faceplate = Callable[[Pid], Sequence[tuple[str, float, str]]]
standard_faceplate: Faceplate = PidForm().faceplate


@dataclass(frozen=True)
class Event:
    """One line of a loop's history."""

    time: datetime
    who: str
    what: str


@dataclass(frozen=True, kw_only=True)
class Subject:
    """A verdict and its setting. Every string is shown as text, whatever it holds.

    `faceplate` gives a PID's gains as the operator sees them: (label, value, unit). `facts` are (label, text) pairs,
    such as the proposal's number and state, or the log's name. `judgement` is the watch's last word. Where the data
    are several batches, `health` is that of the last, and `earlier_health` has the others' where they were measured.
    Gains that are only `checked` are a person's, and nobody proposes them.
    """

    loop: str
    verdict: Verdict
    faceplate: Faceplate = standard_faceplate
    facts: tuple[tuple[str, str], ...] = ()
    health: Health | None = None
    earlier_health: tuple[Health, ...] = ()
    judgement: Judgement | None = None
    history: tuple[Event, ...] = ()
    checked: bool = False

    @property
    def new(self) -> str:
        """The heading of the verdict's own gains."""
        return "Candidate" if self.checked else "Proposed"
