"""What a design must know of the block that will run its gains, and of what that block drives. Plain Python."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from vrft_agent.tuning.terms.controller import Holdable, Pid
from vrft_agent.tuning.terms.experiment import Caution

# For each of the faceplate's settings that is bounded, the share by which a PID passes its bounds; negative inside.
Bounds = Callable[[Pid], Mapping[str, float]]


@dataclass(frozen=True)
class Actuator:
    """Its `span`, and the `room` from where it usually stands to its nearer limit, in units of this loop's output."""

    span: float
    room: float


@dataclass(frozen=True)
class Installation:
    """`inner` holds the outputs of the loops below this one in its cascade. A lone loop needs no `caution`."""

    holdable: Holdable | None = None
    bounds: Bounds | None = None
    inner: tuple[Actuator, ...] = ()
    caution: Caution | None = None


# A block that holds any gains, and drives its valve directly.
PLAIN = Installation()
