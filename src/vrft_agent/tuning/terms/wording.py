"""Numbers as people read them."""

from collections.abc import Iterable

_UNITS = (("d", 86400.0), ("h", 3600.0), ("min", 60.0))
# What a peak sensitivity means, to stand beside the number. The figure is the usual rule, whatever the user's limit.
ROBUST_PEAK = "under 1.6 is robust"


def number_text(value: float, digits: int = 3) -> str:
    """Rounded to that many significant digits, with an exponent only where the number is very large or small."""
    return f"{float(f'{value:.{digits}g}') + 0.0:.{max(digits, 6)}g}"


def time_unit(seconds: float) -> tuple[str, float]:
    """The name and the length in seconds of the largest unit that fits at least three times."""
    return next((unit for unit in _UNITS if seconds >= 3 * unit[1]), ("s", 1.0))


def listed_text(names: Iterable[str]) -> str:
    *others, last = dict.fromkeys(names)
    return f"{', '.join(others)} and {last}" if others else last


def duration_text(seconds: float) -> str:
    name, length = time_unit(seconds)
    return f"{number_text(seconds / length)} {name}"


def age_text(seconds: float) -> str:
    """In whole units."""
    name, length = time_unit(seconds)
    return f"{max(seconds, 0) / length:.0f} {name}"
