"""What a design says of the loops that interact with its own. Plain Python."""

from dataclasses import dataclass
from typing import Literal

# The partner follows this loop's output, sets its setpoint, acts on it and is acted on, or is only acted on.
Relation = Literal["inner", "outer", "peer", "downstream"]

# Among a loop's loads, a neighbour's measurement bears its name, and its setpoint this ending too.
SETPOINT_SUFFIX = ".SP"


@dataclass(frozen=True)
class Partner:
    """One that was `found` shows in the data, and is not in the configuration.

    The peak sensitivities are the partner's highest, with its own peers in automatic or in manual: as it runs, and
    after the proposal. `error_ratio` is the factor that the proposal puts on its cost. All three are None where its
    data do not show its plant. `relative_gain` is Bristol's: this loop's static gain with the peer in manual, over
    that with the peer in automatic.
    """

    name: str
    relation: Relation
    found: bool = False
    old_peak_sensitivity: float | None = None
    new_peak_sensitivity: float | None = None
    error_ratio: float | None = None
    relative_gain: float | None = None
