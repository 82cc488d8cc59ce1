"""Makes a tuning slower or faster, as lambda tuning would."""

from dataclasses import replace

import numpy as np

from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.terms.controller import Pid

# The closed-loop time constant is the time in which a setpoint step gets this share of its way.
_RISEN = 1 - np.exp(-1)
# kp moves by some factor, and ti by one of these powers of it the other way: 0 suits a lag, and 1 an integrator.
_POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)
# A slower tuning overshoots by no more than this share of the step beyond the one that it comes from.
_MORE_OVERSHOOT = 0.01
# The factor on kp is sought within this power of the factor on time, by so many bisections.
_REACH, _BISECTIONS = 4.0, 14
# Responses are followed for this many of the wanted time constants.
_FOLLOWED = 15
# The result is this close to the time constant that was asked for.
_CLOSE = 1.1


def paced(base: Pid, slowness: float, needs: Requirements) -> Pid | None:
    """With a closed-loop time constant `slowness` times that of `base`. None if no stable gains near it have one."""
    if not needs.loop(base).stable:
        return None
    wanted = slowness * _time_constant(needs.loop(base).tracking())
    horizon = max(needs.plant.horizon, round(_FOLLOWED * wanted))

    def response(pid: Pid) -> np.ndarray | None:
        loop = replace(needs.loop(pid), horizon=horizon)
        return loop.tracking() if loop.stable else None

    def along(power: float) -> tuple[Pid, np.ndarray | None]:
        low, high = sorted((0.0, _REACH * float(np.log(slowness))))
        for _ in range(_BISECTIONS):
            factor = float(np.exp(middle := (low + high) / 2))
            y = response(pid := replace(base, kp=base.kp / factor, ti=base.ti * factor**power))
            low, high = (low, middle) if y is not None and _time_constant(y) > wanted else (middle, high)
        return pid, y

    allowed = needs.loop(base).overshoot() + _MORE_OVERSHOOT
    for power in _POWERS if slowness > 1 else _POWERS[:1]:
        pid, y = along(power)
        if y is not None and y.max() - 1 <= allowed:
            break
    return pid if y is not None and 1 / _CLOSE < _time_constant(y) / wanted < _CLOSE else None


def _time_constant(y: np.ndarray) -> float:
    """In samples, and between them."""
    risen = np.maximum.accumulate(y / y[-1])
    row = max(int(np.argmax(risen >= _RISEN)), 1)
    return float(row - (risen[row] - _RISEN) / (risen[row] - risen[row - 1]))
