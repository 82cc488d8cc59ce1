"""Reads a time column as seconds. Only the differences between rows matter, so no time zone is needed."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime
from functools import lru_cache

import numpy as np

from vrft_agent.connectors.logs.names import plain, words
from vrft_agent.connectors.logs.records import Column, DateOrder, LogOptions, Notes
from vrft_agent.connectors.logs.time_units import UNIT_SECONDS
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.data import Array

HOUR, DAY = 3600.0, 86400.0

# The years 2000 to 2100, as seconds since 1970 and as a spreadsheet's day numbers.
_EPOCH_RANGE = (9.4e8, 4.1e9)
_EPOCH_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
_SERIAL_RANGE = (36526.0, 73051.0)
_SERIAL_1970 = 25569.0
# The same years as Windows counts them, and TwinCAT with it: in steps of 100 ns since 1601.
_FILETIME_RANGE, _FILETIME_UNIT = (1.259e17, 1.575e17), 1e-7
# Beyond nanoseconds since 1970, a number is no time in any unit.
_LARGEST_TIME = 1e19
# No process loop is logged faster. A smaller step means that the column is not in seconds.
_SHORTEST_STEP = 5e-4
# Cells whose look is kept, since each loop of a wide log seeks its time in the same few rows.
_REMEMBERED = 32_768

_CLOCK = re.compile(
    r"(?<![\d:+])(?P<first>\d{1,4}):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,](?P<part>\d+)|:(?P<ms>\d{3}))?(?![\d:])"
    r"\s*(?P<half>[ap]\.? ?m\b\.?)?\s*(?P<utc>z\b|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?\b)?"
    r"\s*(?:\(?[a-z]{1,3}[sde]t\b\)?)?"
)
_DATE = re.compile(r"(?<![\d.])(\d{1,4})([-/.年]) ?(\d{1,2})(?:\2|月) ?(\d{1,4})(?!\d)")
_COMPACT = re.compile(r"\s*(20\d\d)([01]\d)([0-3]\d)[Tt _-]?([0-2]\d)([0-5]\d)([0-5]\d)")
# How the months' names start in English, German, French and Spanish.
_MONTHS = {
    "jan": "jan|ene",
    "feb": "feb|fév",
    "mar": "mar|mär|mrz",
    "apr": "apr|avr|abr",
    "may": "may|mai",
    "jun": "jun|juin",
    "jul": "jul|juil",
    "aug": "aug|aoû|ago",
    "sep": "sep",
    "oct": "oct|okt",
    "nov": "nov",
    "dec": "dec|dez|déc|dic",
}
_MONTH = rf"(?<![^\W\d])(?:{'|'.join(_MONTHS.values())})[^\W\d]*"
_NAMED_DATE = re.compile(rf"\d[-. /]*{_MONTH}[-., /]*\d\d|{_MONTH}[-. /]+\d{{1,2}}\D+\d\d", re.IGNORECASE)


@lru_cache(maxsize=_REMEMBERED)
def has_clock(cell: str) -> bool:
    return bool(_CLOCK.search(cell) or _COMPACT.match(cell))


@lru_cache(maxsize=_REMEMBERED)
def has_date(cell: str) -> bool:
    return bool(_DATE.search(cell) or _COMPACT.match(cell) or _NAMED_DATE.search(cell))


def is_spelled_out(column: Column) -> bool:
    """Whether the column holds dates or clock times, and not plain numbers."""
    sample = column.cells[:: max(1, len(column.cells) // 8)]
    return 2 * sum(has_clock(cell) or has_date(cell) for cell in sample) > sum(bool(cell.strip()) for cell in sample)


def scale_numbers(
    values: Array, column: Column, captions: Iterable[str], options: LogOptions, notes: Notes
) -> tuple[Array, bool]:
    """Seconds, and whether they are local wall-clock time, from a column of numbers and the text above it."""
    values = np.where(np.abs(values) < _LARGEST_TIME, values, np.nan)
    known = np.unique(values[np.isfinite(values)])
    if len(known) < 2:
        return values, False
    middle, step = float(np.median(known)), float(np.median(np.diff(known)))
    if _FILETIME_RANGE[0] < middle < _FILETIME_RANGE[1]:
        return np.round((values - _FILETIME_RANGE[0]) * _FILETIME_UNIT, 5), False  # exact to 2 microseconds
    texts = [words(column.name), *(parts for parts in map(words, captions) if len(parts) == 1)]
    unit = next((UNIT_SECONDS[parts[-1]] for parts in texts if parts and parts[-1] in UNIT_SECONDS), None)
    if options.time_unit:
        if unit not in (None, UNIT_SECONDS[options.time_unit]):
            notes.append(f'Column {column.name} names its unit, so log_time_unit = "{options.time_unit}" was not used.')
        unit = unit or UNIT_SECONDS[options.time_unit]
    if unit is None and _SERIAL_RANGE[0] < middle < _SERIAL_RANGE[1] and _is_day_fraction(step, options):
        notes.append(f"Column {column.name} was read as a spreadsheet's day numbers.")
        return np.round((values - _SERIAL_1970) * DAY, 3), True
    if unit is None:
        unit = next((unit for unit in _EPOCH_UNITS if _EPOCH_RANGE[0] < middle * unit < _EPOCH_RANGE[1]), None)
    if unit is None and not options.sample_time and (step < _SHORTEST_STEP or abs(middle) > _EPOCH_RANGE[1]):
        raise InputError(
            f"{column.where(int(np.nanargmax(values)))} does not look like seconds; "
            'give the unit in the configuration, as in log_time_unit = "ms", or export dates and times.'
        )
    if unit is None and not options.sample_time:
        notes.append("The times name no unit, so they were taken as seconds; if they are not, set log_time_unit.")
    if unit not in (None, 1.0):
        notes.append(f"Column {column.name} was read in units of {unit:g} s.")
    return np.round(values * (unit or 1.0), 9), False


def _is_day_fraction(step: float, options: LogOptions) -> bool:
    """Tells day numbers from seconds since midnight: a step of whole milliseconds is no round part of a day."""
    if options.sample_time:
        return abs(math.log(step * DAY / options.sample_time)) < abs(math.log(step / options.sample_time))
    return step < HOUR / DAY and (step < _SHORTEST_STEP or abs(step * 1000 - round(step * 1000)) > 1e-3)


def read_stamps(column: Column, options: LogOptions, notes: Notes) -> tuple[Array, bool]:
    """Seconds, and whether they are local wall-clock time, from dates and clock times. NaN where unreadable."""
    with contextlib.suppress(ValueError):
        stamps = [datetime.fromisoformat(cell) for cell in column.cells]
        zoned = {stamp.tzinfo is not None for stamp in stamps}
        if len(zoned) == 1:
            return np.array(
                [stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp() for stamp in stamps]
            ), True not in zoned
    seconds = np.full(len(column.cells), np.nan)
    day_of = np.zeros(len(column.cells), dtype=np.int64)
    days: dict[str, int] = {}
    shapes = set()
    for index, cell in enumerate(column.cells):
        day, seconds[index], shape = _split(cell)
        day_of[index] = days.setdefault(day, len(days))
        shapes.add(shape)
    if not any(map(has_date, days)):
        return _without_dates(seconds, shapes, column, options), "zoned" not in shapes
    if shapes == {"no clock"}:
        raise InputError(f"{column.where(0)} has a date but no time of day; export the times as well.")
    readings = {
        order: seconds + np.array([_midnight(day, order) for day in days])[day_of] for order in _orders(days, options)
    }
    return _one_reading(readings, column, notes), "zoned" not in shapes


def _split(cell: str) -> tuple[str, float, str]:
    """The text of the date, the seconds into that day, and the shape of the clock."""
    text = _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", cell.lower() if cell.isascii() else plain(cell), count=1)
    clock = _CLOCK.search(text)
    if not clock:
        return text.strip(), 0.0 if has_date(text) else math.nan, "no clock"  # spreadsheets leave out 00:00:00
    day = f"{text[: clock.start()]} {text[clock.end() :]}".strip().removesuffix("t")
    hours, minutes = int(clock["first"]), int(clock["second"])
    fraction = float(f"0.{clock['part'] or clock['ms'] or 0}")
    if clock["third"] is None and fraction + bool(clock["part"]):
        return day, 60 * hours + minutes + fraction if not day else math.nan, "minutes"
    half = clock["half"] or ("p" if "下午" in day else "a" if "上午" in day else "")
    if half and hours <= 12:
        hours = hours % 12 + 12 * half.startswith("p")
    seconds = HOUR * hours + 60 * minutes + int(clock["third"] or 0) + fraction
    if clock["sign"]:
        seconds -= int(clock["sign"] + "1") * (HOUR * int(clock["hours"]) + 60 * int(clock["minutes"] or 0))
    if minutes > 59 or int(clock["third"] or 0) > 60:
        seconds = math.nan
    return day, seconds, "zoned" if clock["sign"] or clock["utc"] else "full" if clock["third"] or half else "short"


def _without_dates(seconds: Array, shapes: set[str], column: Column, options: LogOptions) -> Array:
    """Clock times alone start again at midnight; minutes and seconds alone, every hour."""
    known = np.isfinite(seconds)
    period = HOUR if "minutes" in shapes else DAY
    if shapes - {"no clock"} == {"short"} and known.sum() > 1:
        if not options.sample_time:
            raise InputError(
                f"{column.where(int(known.argmax()))} could be hours and minutes or minutes and seconds; "
                "give sample_time in the configuration."
            )
        if np.mean(np.abs(np.diff(seconds[known]))) > 8 * options.sample_time:  # 8 lies midway between 1 and 60
            seconds, period = seconds / 60, HOUR
    if np.max(seconds[known], initial=0) < period:
        seconds[known] = np.unwrap(seconds[known], period=period)
    return seconds


def _orders(days: Iterable[str], options: LogOptions) -> Sequence[DateOrder]:
    if options.date_order:
        return [options.date_order]
    dotted = all(found[2] == "." for found in map(_DATE.search, days) if found)
    return ["dmy"] if dotted else ["dmy", "mdy", "ymd"]


def _midnight(text: str, order: DateOrder) -> float:
    """The start of this day in seconds since 1970, or NaN if it is no date in this order."""
    try:
        if found := _DATE.search(text):
            numbers = (found[1], found[3], found[4])
            parts = dict(zip("ymd" if len(found[1]) == 4 else order, map(int, numbers), strict=True))
            day = date(parts["y"] + 2000 * (parts["y"] < 100), parts["m"], parts["d"])
        elif _NAMED_DATE.search(text):
            from dateutil import parser

            for english, starts in _MONTHS.items():
                text = re.sub(rf"\b({starts})[^\W\d]*", english, text)
            day = parser.parse(text, default=datetime(2000, 1, 1), ignoretz=True, fuzzy=True).date()
        else:
            return math.nan
    except (ValueError, OverflowError):
        return math.nan
    return (day - date(1970, 1, 1)).days * DAY


def _one_reading(readings: dict[DateOrder, Array], column: Column, notes: Notes) -> Array:
    """01/02/2024 needs no answer if all orders space the rows alike, and has one if just one runs through midnight."""
    fewest = min(np.isnan(times).sum() for times in readings.values())
    valid = {order: times for order, times in readings.items() if np.isnan(times).sum() == fewest}
    steps = {order: np.diff(times[np.isfinite(times)]) for order, times in valid.items()}
    order = min(valid, key=lambda order: np.abs(steps[order]).sum())
    conflicting = [other for other in valid if not np.allclose(steps[other], steps[order], rtol=0, atol=1e-3)]
    if conflicting and np.diff(np.sort(valid[order][np.isfinite(valid[order])])).max() >= DAY / 2:
        raise InputError(
            f"{column.where(int(np.isfinite(valid[order]).argmax()))} could have the day or the month first; "
            'say which with date_order = "dmy" or "mdy" in the configuration.'
        )
    if conflicting:
        notes.append(f"Dates were read in the order {order}, in which the log runs on through midnight.")
    return valid[order]
