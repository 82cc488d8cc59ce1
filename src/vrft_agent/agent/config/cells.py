"""Turns a spreadsheet's cell into the value that its key would have in TOML."""

import re
import tomllib
import unicodedata
from collections.abc import Set

from vrft_agent.agent.config.values import Table
from vrft_agent.connectors.modes import FALSE_WORDS, TRUE_WORDS
from vrft_agent.errors import InputError

_TRUE = TRUE_WORDS | {"1", "y", "x", "ja", "oui", "si", "sí"}
_FALSE = FALSE_WORDS | {"0", "n", "nein", "non"}
_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"))
# A spreadsheet takes text that starts like this for a formula, unless an apostrophe comes first.
FORMULA_STARTS = ("=", "+", "-", "@")
_FORMULA_ERROR = re.compile(r"#(N/?A|NV|[A-Z/0]+[!?]|#+)|Err:\d+")
# How a workbook's typed cells are spelled: see `connectors.logs.source`.
_TYPED_NUMBER = re.compile(r"-?\d\.\d{16}e[-+]\d+")
_NUMBER = re.compile(r"([-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([a-zA-Z]*)")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")


def tidy(cell: str) -> str:
    text = cell.strip()
    if not (text.isascii() and text.isprintable()):
        text = " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())
    if text.startswith("'") and text[1:].startswith(FORMULA_STARTS):
        return text[1:]
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def read_cell(text: str, kinds: Set[object], delimiter: str, decimal: str | None) -> object:
    """`kinds` are the types that the key may hold, and `delimiter` is empty for a workbook.

    What fits none of them stays text, for the key's own check to refuse. An error goes on from the cell's name.
    """
    if _FORMULA_ERROR.fullmatch(text):
        raise InputError("is a formula's error; put the formula right.")
    if "\N{REPLACEMENT CHARACTER}" in text:
        raise InputError("holds a damaged character; type it again, and save the file as UTF-8.")
    typed = not delimiter and _TYPED_NUMBER.fullmatch(text) is not None
    if typed:
        text = f"{float(text):.15g}"
    word = text.casefold()
    if bool in kinds:
        return True if word in _TRUE else False if word in _FALSE else text
    is_table = any(isinstance(kind, type) and issubclass(kind, Table) for kind in kinds) or dict in kinds
    if is_table and word in FALSE_WORDS:
        return False
    if (is_table and text.startswith("{") and "=" in text) or (tuple in kinds and text.startswith("[")):
        return _as_toml(text)
    if tuple in kinds:
        items = re.split(r"\s*(?:;|\.\.+|,\s|\s)\s*", text)
        return [_number(item, delimiter, decimal) for item in items]
    if float in kinds or int in kinds:
        return float(text) if typed and not text.isdigit() else _number(text, delimiter, decimal)
    return text


def _as_toml(text: str) -> object:
    try:
        return tomllib.loads(f"value = {text.translate(str.maketrans('“”„', 3 * chr(34)))}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        raise InputError(
            'is not valid TOML; write it as in the file, such as [0, 100] or { form = "series" }.'
        ) from None


def _number(text: str, delimiter: str, decimal: str | None) -> object:
    """A number, or a time with its unit as text with a decimal point."""
    plain = _SPACED_THOUSANDS.sub("", unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-"))
    found = _NUMBER.fullmatch(plain.removeprefix("'"))
    if not found:
        return text
    digits, unit = found.groups()
    readings = {mark: value for mark in ".," if (value := _reading(digits, mark)) is not None}
    if len(set(readings.values())) > 1:
        mark = decimal or ("." if delimiter == "," and "." in digits else None)
        if mark is None:
            raise InputError('could hold decimals or thousands; give decimal = "." or decimal = "," in [loop_table].')
        readings = {mark: readings[mark]}
    if not readings:
        return text
    value = next(iter(readings.values()))
    return f"{value:.15f} {unit}" if unit else int(value) if value.is_integer() else value


def _reading(digits: str, mark: str) -> float | None:
    """The value if `mark` is the decimal mark, and the other one groups thousands."""
    other = "," if mark == "." else "."
    if other in digits and not re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?", digits):
        return None
    try:
        return float(digits.replace(other, "").replace(mark, "."))
    except ValueError:
        return None


def as_text(cell: str) -> str:
    """For writing: a name, or a server's text, must never run as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(FORMULA_STARTS) else cell
