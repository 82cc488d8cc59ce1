"""A step response drawn in plain characters, which every terminal and code page can show."""

from bisect import bisect_left

from vrft_agent.tuning.terms.verdict import Curves, Responses
from vrft_agent.tuning.terms.wording import duration_text

SETTLED = 0.03  # Of the step. The plot ends a little after the last curve has come this close to its end.
LOWEST, HIGHEST = -0.5, 2.0  # A curve that leaves this range is cut, so that the other stays readable.


def time_of_interest(curves: Curves, signal: str = "setpoint") -> float:
    """The seconds in which something still happens to that `signal` of the responses."""
    ends = []
    for responses in filter(None, (curves.old, curves.new)):
        values = getattr(responses, signal).value
        tolerance = SETTLED * max(map(abs, values))
        last_away = max((k for k, value in enumerate(values) if abs(value - values[-1]) > tolerance), default=-2)
        ends.append(min(1.25 * responses.time[last_away + 1], responses.time[-1]))
    return max(ends, default=0.0)


def sketch(curves: Curves, width: int, height: int, new: str = "proposed") -> list[str]:
    """Lines of at most `width` characters: `height` for the plot, and one for its time axis and key."""
    named = (("running", ".", curves.old), (new, "#", curves.new))
    shown = [(name, mark, responses) for name, mark, responses in named if responses]
    columns, end = width - 3, time_of_interest(curves)
    traces = {mark: [_at(responses, end * k / (columns - 1)) for k in range(columns)] for _, mark, responses in shown}
    values = [0.0, 1.0, *(min(max(value, LOWEST), HIGHEST) for trace in traces.values() for value in trace)]
    # A whole number of rows between 0 and 1, so that both labels stand exactly at their level.
    rows_per_unit = max(1, int((height - 0.5) / (max(values) - min(values))))
    top = height - 1 + round(min(values) * rows_per_unit)

    grid = [[" "] * columns for _ in range(height)]
    for mark, trace in traces.items():
        for column, value in enumerate(trace):
            grid[min(max(top - round(value * rows_per_unit), 0), height - 1)][column] = mark
    labels = {top: "0", top - rows_per_unit: "1"}
    key = "  ".join(f"{mark} {name}" for name, mark, _ in shown)
    axis = f" {key} ".center(columns - len(duration_text(end)) - 1, "-")
    lines = [f"{labels.get(row, ' ')} |{''.join(marks)}".rstrip() for row, marks in enumerate(grid)]
    return [*lines, f"  +{axis} {duration_text(end)}"]


def _at(responses: Responses, time: float) -> float:
    times, values = responses.time, responses.setpoint.value
    k = min(max(bisect_left(times, time), 1), len(times) - 1)
    share = min((time - times[k - 1]) / (times[k] - times[k - 1]), 1.0)
    return values[k - 1] + share * (values[k] - values[k - 1])
