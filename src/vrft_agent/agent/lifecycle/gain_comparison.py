"""When two controllers count as the same."""

import cmath
import math
from collections.abc import Mapping

from vrft_agent.agent.encoding.codec import Json
from vrft_agent.agent.loops.live import stored_pid
from vrft_agent.agent.loops.wiring import stated_gains, stored_form
from vrft_agent.connectors.opcua.events import FLOAT32_PRECISION, same_gains
from vrft_agent.connectors.pid_forms.form import PidForm
from vrft_agent.errors import InputError
from vrft_agent.storage.models import Proposal, Tuning

# Designs on overlapping data scatter by about a tenth, and a loop hardly shows a change of less than a fifth.
MATERIAL_CHANGE = 0.2
# Among a week's designs, one or another passes that by scatter alone. Gains must differ by this to be another offer.
ANOTHER_OFFER = 0.35
# A gain that a person typed, or that an integer tag holds, is this close to the one meant ...
KEYING_TOLERANCE = 0.02
# ... or is that gain rounded to a faceplate's few decimals, as long as this much is not lost.
ROUNDING_TOLERANCE = 0.1
# What two tags for one gain differ by when a scale is wrong: a decimal point, or minutes for seconds or milliseconds.
SCALE_SLIPS = (*(10.0**power for power in range(1, 10)), 60.0, 60_000.0)

# Radians per sample, from near the Nyquist frequency to far below any integral action.
_FREQUENCIES = [3 * 10 ** (-step / 6) for step in range(36)]


def differ_materially(first: Json, second: Json, by: float = MATERIAL_CHANGE) -> bool:
    """Whether, at some frequency, the gain or the phase in radians differs by more than that share."""
    for frequency in _FREQUENCIES:
        one = _at(first["num"], frequency) * _at(second["den"], frequency)
        other = _at(second["num"], frequency) * _at(first["den"], frequency)
        if abs(one - other) > by * math.sqrt(abs(one * other)):
            return True
    return False


def keyed_as(form: PidForm, running: Json | None, *meant: Json | None) -> bool:
    """Whether each running gain is that of one of the controllers `meant`, as nearly as a faceplate takes it."""
    held = _faceplate(form, running)
    if held is None:
        return running is not None and running in meant
    choices = [values for controller in meant if (values := _faceplate(form, controller))]
    return all(any(_is_rounded(value, choice[key]) for choice in choices) for key, value in held.items())


def tags_hold(form: PidForm, gains: Mapping[str, float], meant: Json) -> bool:
    """Whether the gain tags hold this controller's faceplate values, as nearly as a faceplate takes them."""
    values = _faceplate(form, meant) or {}
    return all(key in values and _is_rounded(value, values[key]) for key, value in gains.items())


def meant_gains(proposal: Proposal) -> dict[str, float]:
    """Its gains in the units of the faceplate that it was made for, if they fit one."""
    return _faceplate(stored_form(proposal.previous.wiring), proposal.controller) or {}


def partly_holds(gains: Mapping[str, float], old: Mapping[str, float], new: Mapping[str, float]) -> bool:
    """Whether any gain tag has gone from its `old` value to its `new` one."""
    shared = gains.keys() & old.keys() & new.keys()
    return any(_is_rounded(gains[key], new[key]) and not same_value(gains[key], old[key]) for key in shared)


def keyed_from(running: Tuning, *meant: Tuning) -> bool:
    """Like `keyed_as`, but by the numbers in the gain tags where there are any, which no edit of the form changes."""
    if not running.gains:
        return keyed_as(stored_form(running.wiring), running.controller, *(tuning.controller for tuning in meant))
    return all(
        any(key in tuning.gains and _is_rounded(value, tuning.gains[key]) for tuning in meant)
        for key, value in running.gains.items()
    )


def unchanged(first: Tuning, second: Tuning) -> bool:
    """Whether the faceplate held the very same numbers under both."""
    if first.gains or second.gains:
        return same_gains(first.gains, second.gains)
    return stated_gains(first.controller) == stated_gains(second.controller)


def same_value(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=FLOAT32_PRECISION)


def misscaled(staged: Mapping[str, float], running: Mapping[str, float]) -> list[str]:
    """The keys whose staging tag seems to hold the running gain in another scale, which no read-back would show."""
    return [
        key
        for key, value in staged.items()
        if value
        and any(same_value(value * s, running[key]) or same_value(value / s, running[key]) for s in SCALE_SLIPS)
    ]


def accounted_for(held: Mapping[str, float], *sets: Mapping[str, float] | None) -> bool:
    """Whether each gain tag holds exactly its value in one of these sets, so that no third party need be assumed."""
    return all(
        any(gains and key in gains and same_value(value, gains[key]) for gains in sets) for key, value in held.items()
    )


def _is_rounded(value: float, exact: float) -> bool:
    if math.isclose(value, exact, rel_tol=KEYING_TOLERANCE):
        return True
    rounded = any(math.isclose(value, round(exact, decimals), rel_tol=1e-6) for decimals in range(4))
    return rounded and math.isclose(value, exact, rel_tol=ROUNDING_TOLERANCE)


def _faceplate(form: PidForm, controller: Json | None) -> dict[str, float] | None:
    pid = stored_pid(controller)
    try:
        return form.from_pid(pid) if pid else None
    except InputError:
        return None


def _at(polynomial: list[float], frequency: float) -> complex:
    return sum((c * cmath.exp(-1j * frequency * power) for power, c in enumerate(polynomial)), 0j)
