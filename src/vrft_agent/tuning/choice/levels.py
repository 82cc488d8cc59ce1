"""The cases for and against new gains that only a level has."""

from dataclasses import replace

from vrft_agent.tuning.choice.goals import SWINGS
from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.terms.verdict import Reason
from vrft_agent.tuning.terms.wording import number_text

# A level that passes its room by this factor calls for a change. Less would be the data's scatter.
_CLEARLY = 1.1
# A mend that cannot go all the way must leave no more than this share of the peak sensitivity, or of a fault.
_MENDED = 0.75

ASK_FOR_GOAL = Reason(
    "goal_unstated",
    "This level has no stated goal, so it is never tightened. If it should stay close to its setpoint, set "
    '`goal = "balanced"` in `design`. If it is there to absorb surges, set `goal = "averaging"` and `max_deviation`.',
)


def fault(needs: Requirements, loop: Loop | None) -> str | None:
    """What is wrong with a loop that should be calm."""
    aim = needs.aim
    if not (aim.calm and loop and loop.stable):
        return None
    if (rebound := loop.excursion()[1]) > SWINGS:
        return f"The level swings: after a load it comes back past its setpoint by {rebound:.0%} of its deviation."
    if aim.deviation(loop) > _CLEARLY * aim.max_deviation:
        return f"The level goes too far: {_excursion(needs, loop)}."
    return None


def case_for(new: Loop, needs: Requirements) -> Reason | None:
    if not ((wrong := fault(needs, needs.old)) and needs.old):
        return None
    if (rebound := needs.old.excursion()[1]) > SWINGS:
        mended = Reason("improves_robustness", f"{wrong} The new gains bring that to {new.excursion()[1]:.0%}.")
        return mended if new.excursion()[1] < _MENDED * rebound else None
    closer = _CLEARLY * needs.aim.deviation(new) < needs.aim.deviation(needs.old)
    return Reason("meets_limits", f"{wrong} The new gains tighten it.") if closer else None


def room_note(new: Loop, needs: Requirements, stated: bool) -> Reason:
    """`stated` says that the load is the configuration's."""
    origin = "" if stated else " That load is the largest in the data; if a larger one can come, set `largest_load`."
    return Reason("level_room", f"With these gains {_excursion(needs, new)}.{origin}")


def part_way(needs: Requirements) -> Requirements | None:
    """A level that swings hard needs a larger change than `max_change` allows. Part of it is better than none."""
    if not (needs.aim.calm and needs.old and needs.old.stable):
        return None
    peak = _MENDED * needs.old.peak_sensitivity()
    limits = replace(needs.limits, max_sensitivity=max(peak, needs.limits.max_sensitivity))
    return replace(needs, limits=limits) if limits != needs.limits else None


def _excursion(needs: Requirements, loop: Loop) -> str:
    aim = needs.aim
    return (
        f"a load step of {number_text(aim.load, 2)} in units of the output moves the level by "
        f"{number_text(aim.deviation(loop), 2)}, where {aim.max_deviation:g} is allowed"
    )
