"""Finds the columns that may hold a load. Unless the configuration lists them, none is a reason to refuse a log."""

import difflib
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from vrft_agent.connectors.logs.names import find_named, listed, parse_name, words
from vrft_agent.connectors.logs.records import LogOptions
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.data import Array


def choose_loads(names: Sequence[str], taken: Collection[int], y: int, options: LogOptions) -> dict[str, int]:
    """Their indices by name, among a header's names or a log's tags. `taken` are the loop's own, such as `y`."""
    if options.loads is not None:
        return {name: _listed_index(name, names, taken, options) for name in options.loads}
    own_setpoint = ("r", parse_name(names[y]).stem)  # an open-loop design leaves it unread
    taken = {*taken, *options.claimed}
    counts = Counter(name.strip() for name in names)
    return {
        name if name and counts[name] == 1 else f"{name} (column {index + 1})" if name else _unnamed(index): index
        for index, name in enumerate(map(str.strip, names))
        if index not in taken and (parse_name(name).kind, parse_name(name).stem) != own_setpoint
    }


def is_clock(name: str, values: Array) -> bool:
    """Whether a column counts the rows, or is one more time. By its name alone, `Inlet T` would be a time too."""
    steps = np.diff(values[np.isfinite(values)])
    if not steps.any():
        return False
    kind = parse_name(name).kind
    one_way = bool((steps >= 0).all() or (steps <= 0).all())
    return kind == "milliseconds" or (one_way and (kind == "time" or bool(np.allclose(steps, steps[0]))))


def _unnamed(index: int) -> str:
    return f"column {index + 1}"


def _listed_index(name: str, names: Sequence[str], taken: Collection[int], options: LogOptions) -> int:
    titles = [each if each.strip() else _unnamed(index) for index, each in enumerate(names)]
    column = options.measurements.get(name, name)
    if isinstance(column, int):
        found = [column - 1] if column <= len(names) else []
    else:
        found = find_named(titles, column) or _measurement_of(name, names)
    if len(found) != 1:
        problem = "stands more than once" if found else "is not there"
        nearest = difflib.get_close_matches(name, titles, len(titles), cutoff=0)
        raise InputError(
            f'"{name}" in loads {problem}; the log has {listed(nearest)}. '
            "Correct the name in the configuration, or export that signal too."
        )
    if found[0] in taken:
        raise InputError(f'"{name}" in loads is one of this loop\'s own columns; take it off the list.')
    return found[0]


def _measurement_of(loop: str, names: Sequence[str]) -> list[int]:
    """The columns such as FIC200.PV, or else such as Area1/FIC200/PV."""
    tag = words(loop)
    stems = {index: name.stem for index, name in enumerate(map(parse_name, names)) if name.kind == "y" and name.stem}
    return [index for index, stem in stems.items() if "".join(stem) == "".join(tag)] or [
        index for index, stem in stems.items() if any(stem[at : at + len(tag)] == tag for at in range(len(stem)))
    ]
