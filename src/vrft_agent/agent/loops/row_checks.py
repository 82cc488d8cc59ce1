"""Whether a live row is late, or has its output at a limit."""

from vrft_agent.agent.config import LoopConfig

# Of the output's size: a scaled output that rests on its limit may read a little inside it.
AT_LIMIT = 1e-3
# A row, and a move within it, shows in this many seconds and three ticks, even from a busy server.
REPORT_DELAY = 5.0


def report_delay(sample_time: float) -> float:
    return REPORT_DELAY + 3 * sample_time


def at_limit(u: float, config: LoopConfig, size: float) -> bool:
    """`size` is the largest that the output has been seen. One that stays tiny may work close to a limit of zero."""
    if config.output_limits is None:
        return False
    low, high = config.output_limits
    return min(u - low, high - u) <= AT_LIMIT * min(high - low, max(size, abs(u)))
