"""The words for a limit that a controller breaks, or that stopped a change."""

from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.terms.controller import Controller
from vrft_agent.tuning.terms.verdict import Breach, Reason
from vrft_agent.tuning.terms.wording import number_text

# A proposal stays this far inside its limits, so that much more is still within them. Bounds are exact.
_SLACK = 0.006
# A requirement this close to failing is what stopped the search.
_BINDING = 0.01
# Running gains that pass one of these limits by this much call for a change. Less would be the data's scatter.
_CLEARLY = {"max_overshoot": 0.07, "max_output_noise": 0.12, "bounds": 1e-6}

_STOPS = {
    "max_change": "The change stops at max_change = {:g}. Once it runs, new data can carry the next one.",
    "max_noise_gain": "The change stops at max_noise_gain. Raise it if the valve may move more.",
    "max_output_noise": "The change stops at max_output_noise. Raise it if the valve may move more.",
    "max_overshoot": "The change stops at max_overshoot.",
    "output_limits": "The change stops where noise would drive a valve into its limits. Filter the measurement.",
    "bounds": "The change stops at the loop's bounds.",
}


def breaches(controller: Controller, needs: Requirements) -> list[Breach]:
    """For a controller that is stable on the fitted plant."""
    excesses = needs.limit_excesses(controller, needs.loop(controller))
    broken = [limit for limit, excess in excesses.items() if excess > _SLACK * (not limit.startswith("bounds"))]
    return [Breach(limit, _breach(limit, controller, needs)) for limit in broken]


def running_breaches(needs: Requirements) -> list[Breach]:
    """Those that are reason enough for new gains."""
    if needs.running is None or needs.old is None or not needs.old.stable:
        return []
    excesses = needs.limit_excesses(needs.running, needs.old)
    clear = [limit for limit, excess in excesses.items() if excess > _CLEARLY.get(limit.partition(".")[0], excess)]
    return [Breach(limit, _breach(limit, needs.running, needs)) for limit in clear]


def held_back(candidate: Controller, needs: Requirements) -> list[Reason]:
    loop = needs.loop(candidate)
    stops = ["The data certify no larger change. More logged steps can carry the next one."]
    stops = stops if needs.evidence_excess(loop) > -_BINDING else []
    binding = [limit for limit, excess in needs.limit_excesses(candidate, loop).items() if excess > -_BINDING]
    # A derivative that is off sits on a bound of zero, which stops nothing.
    idle = () if getattr(candidate, "td", 0) else ("bounds.td", "bounds.kd")
    binding = [limit.partition(".")[0] for limit in binding if limit not in idle]
    stops += [words.format(needs.limits.max_change) for limit, words in _STOPS.items() if limit in binding]
    return [Reason("held_back", message) for message in stops]


def _breach(limit: str, controller: Controller, needs: Requirements) -> str:
    loop, limits = needs.loop(controller), needs.limits
    noise = f"Noise moves the output by {number_text(needs.movement.noise(loop), 2)} (a standard deviation)"
    match limit:
        case "max_sensitivity":
            return f"The peak sensitivity is {loop.peak_sensitivity():.2f}; the limit is {limits.max_sensitivity:g}."
        case "max_change":
            return f"A gain changes by more than max_change = {limits.max_change:g} times, or is turned on or off."
        case "max_noise_gain":
            return f"The valve is {needs.noise_gain(loop):.1f}x as noisy; the limit is {limits.max_noise_gain:g}."
        case "max_overshoot":
            return f"A setpoint step overshoots by {loop.overshoot():.0%}; the limit is {limits.max_overshoot:.0%}."
        case "max_output_noise":
            return f"{noise}; the limit is {limits.max_output_noise:g}."
        case "output_limits":
            return f"{noise}, which drives a valve into its limits."
        case "max_derivative":
            return f"td is more than {limits.max_derivative:g} times ti."
        case "sample_time":
            return "ti is shorter than one sample, so what it does depends on how the block integrates."
        case "goal":
            return "The gains are tighter than the running ones, on a level whose goal is not stated."
    return f"{limit.partition('.')[2]} lies outside {limit}."
