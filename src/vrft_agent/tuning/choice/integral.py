"""Tells a proportional-only loop what integral action would gain."""

from dataclasses import replace

import numpy as np

from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.choice.search import best_pid
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.verdict import Reason
from vrft_agent.tuning.terms.wording import number_text

# The search for a PI starts from an integral time of this many radians at the loop's crossover.
_START_RADIANS = 4.0


def integral_note(needs: Requirements) -> Reason | None:
    """A block may lack the integral on purpose, so it is never proposed."""
    running, old = needs.running, needs.old
    if not isinstance(running, Pid) or running.ki or old is None or not old.stable or needs.aim.calm:
        return None
    offset = abs(old.load_response()[-1])
    message = (
        f"There is no integral action, so {abs(1 - old.tracking()[-1]):.0%} of a setpoint step stays as an offset, and "
        f"a load of 1 in units of the output moves the measurement by {number_text(float(offset), 2)} for good."
    )
    slow = (np.abs(old.gain) < min(1, np.abs(old.gain[0]) / 2)) | (np.pi / 2 < FREQUENCIES)
    start = replace(running, ti=float(_START_RADIANS / FREQUENCIES[slow.argmax()] * needs.rate.period))
    with_integral = replace(needs, running=start)
    if isinstance(pi := best_pid(with_integral, with_integral.objective, derivative=False), Pid):
        gains, peak = f"kp={pi.kp:.3g},ti={pi.ti:.3g}", needs.loop(pi).peak_sensitivity()
        message += f" The certified gains {gains} would remove both, with a peak sensitivity of {peak:.2f}."
        return Reason("no_integral", f"{message} If the loop may have an integral, `propose --gains` offers them.")
    return Reason("no_integral", f"{message} An integral would remove both; try gains with `check`.")
