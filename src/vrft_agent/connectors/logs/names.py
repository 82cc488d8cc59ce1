"""Tells from a column's or tag's name which signal it holds, and picks one loop's signals."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from vrft_agent.connectors.logs.records import LogOptions, counted
from vrft_agent.connectors.logs.time_units import UNIT_SECONDS
from vrft_agent.connectors.pid_forms.mode_tags import block_auto_values
from vrft_agent.errors import InputError

# Each kind's names, in lower case and with the words run together. "Input" is missing on purpose: it is the
# measurement on a PID block but the valve in a plant test. "manual" is a flag that is set in manual.
_NAMES = {
    "r": "r sp sv setpoint setp spt setvalue ref reference sollwert consigne consigna 设定值",
    "u": "u op mv cv co out output cveu lmn controlleroutput controloutput manipulatedvariable controlvariable"
    " stellwert stellgröße stellgrad ausgang sortie salida 输出值",
    "y": "y pv processvalue processvariable measurement measured measuredvalue meas istwert mesure medida 测量值",
    "auto": "auto aut automatic mode modus modo betriebsart automan automanual manauto modeactual modeblk 模式",
    "manual": "man manual hand manualmode manmode manon manualenable swm",
    "time": "t ts time timestamp timestring datetime dateandtime date epoch unixtime utc elapsed"
    " sec secs seconds minutes hours millis ms zeit zeitstempel"
    " datum uhrzeit temps heure horodatage tiempo fecha hora 时间 日期 время",
    "milliseconds": "millitm msec",
    "quality": "quality status statuscode qualität",
    "tag": "tag tagname tagid name varname variable item itemid point pointname signal node nodeid parameter",
    "value": "value val varvalue tagvalue wert valeur valor",
}
KINDS = {name.casefold(): kind for kind, names in _NAMES.items() for name in names.split()}
# Names for the thing and not for its part in the loop, as small rigs log them. They count where none above is there.
_EVERYDAY = {
    "u": {"pwm", "duty", "dutycycle", "heater", "power", "valve"},
    "y": {"temp", "temperature", "temperatur", "flow", "level", "pressure", "actual"},
}
_AIMS = {"set", "target", "desired", "soll"}
_BYSTANDERS = {"ambient", "amb", "outside", "outdoor", "cpu", "min", "max", "limit", "alarm", "error", "delta"}
SIGNALS = ("r", "u", "y", "auto")
_DESCRIPTIONS = {"r": "the setpoint (SP)", "u": "the controller's output (OP)", "y": "the measurement (PV)"}

# Words that may follow a name without changing what it is: units, and a historian's word for the tag's value.
_TRAILING = re.compile(r"value|val|cv|f|eu|pct|percent|deg|degc|degf|c|k|bar|kpa|psi")
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_WORD_STARTS = re.compile(r"(?<=[a-z])(?=[A-Z])")
_WORDS = re.compile(r"[a-z]+|\d+|[^\W\d_a-z]+")
_LONGEST_NAME = 4
# A message lists this many names. Each is whole, to be copied, unless it is too long to be a name at all.
_LISTED, _NO_NAME = 12, 500
# Names whose reading is kept, since each loop of a wide log goes through the whole header.
_REMEMBERED = 16_384

Stem = tuple[str, ...]


@dataclass(frozen=True)
class Name:
    """`kind` is a key of the table above, or empty. `stem` is the rest of the name, such as the loop's tag.

    `leading` marks a name that starts with its kind, such as SP_TIC101. That is weak evidence: PV_High does too.
    """

    kind: str = ""
    stem: tuple[str, ...] = ()
    leading: bool = False


def plain(text: str) -> str:
    """Text without the differences that a reader would not see, or would not mind."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\0", "").replace("\ufeff", "").casefold().split())


@lru_cache(maxsize=_REMEMBERED)
def words(text: str) -> tuple[str, ...]:
    return tuple(_WORDS.findall(plain(_WORD_STARTS.sub(" ", text))))


@lru_cache(maxsize=_REMEMBERED)
def bare_words(text: str) -> tuple[str, ...]:
    """The words outside brackets."""
    return words(_BRACKETS.sub(" ", text))


def everyday_role(text: str) -> str:
    """r, u or y for a name such as target_temp, heater_pwm or temp_c; otherwise empty."""
    parts = bare_words(text)
    while len(parts) > 1 and (parts[-1].isdigit() or _TRAILING.fullmatch(parts[-1])):
        parts = parts[:-1]
    if not parts or parse_name(text).kind not in ("", "value") or _BYSTANDERS.intersection(parts):
        return ""
    if _AIMS.intersection(parts):
        return "r"
    return next((role for role, names in _EVERYDAY.items() if names & {parts[-1], "".join(parts[-2:])}), "")


@lru_cache(maxsize=_REMEMBERED)
def parse_name(text: str) -> Name:
    bare = _BRACKETS.sub(" ", text).replace("ValueY", "")
    if (whole := "".join(words(bare))) in KINDS:
        return Name(KINDS[whole])
    parts = words(bare)
    readings = [_by_ending(parts)]
    while len(parts) > 1 and _TRAILING.fullmatch(parts[-1]):
        parts = parts[:-1]
        readings.append(_by_ending(parts))
    # In DeltaV's TIC101/PV.CV and iFIX's PV.F_CV, CV is the "current value" of what comes before it.
    found = [name for name in readings if name.kind]
    if found:
        return found[-1] if found[-1].kind in (*SIGNALS, "time", "manual") else found[0]
    if parts[:1] == ("t",) and len(parts) == 2 and parts[1] in UNIT_SECONDS:
        return Name("time")
    if parts and len(parts[0]) > 1 and KINDS.get(parts[0]) in (*SIGNALS, "time"):
        return Name(KINDS[parts[0]], parts[1:], leading=True)
    inside = [_by_ending(words(bracket)) for bracket in _BRACKETS.findall(text)]  # as in "Temperature (PV)"
    return next((Name(name.kind, parts, leading=True) for name in inside if name.kind in SIGNALS), Name())


def _by_ending(parts: tuple[str, ...]) -> Name:
    for start in range(max(0, len(parts) - _LONGEST_NAME), len(parts)):
        if kind := KINDS.get("".join(parts[start:])):
            return Name(kind, parts[:start])
    return Name()


def find_named(names: Sequence[str], wanted: str) -> list[int]:
    """Where a configured name stands: as it is, else in any letter case, else with a unit in brackets after it."""
    for form in (str.strip, plain, lambda text: plain(_BRACKETS.sub(" ", text).lstrip("#% "))):
        if found := [index for index, name in enumerate(names) if form(name) == form(wanted) and form(name)]:
            return found
    return []


def listed(names: Sequence[str]) -> str:
    shown = [name.strip()[:_NO_NAME] for name in names if name.strip()]
    return ", ".join(shown[:_LISTED]) + (", ..." if shown[_LISTED:] else "") or "the unnamed columns"


def configured_index(names: Sequence[str], role: str, options: LogOptions) -> int:
    wanted = options.columns[role]
    if isinstance(wanted, int):
        if wanted > len(names):
            raise InputError(f"columns.{role} = {wanted}, but the log has {counted(len(names), 'column')}; correct it.")
        return wanted - 1
    found = find_named(names, wanted)
    if len(found) != 1:
        problem = "stands more than once" if found else "is not there"
        if len(names) > _LISTED:
            names = difflib.get_close_matches(wanted, names, len(names), cutoff=0)
        raise InputError(
            f'columns.{role} = "{wanted}" {problem}; the log has {listed(names)}. '
            "Correct the name in the configuration or in the log."
        )
    return found[0]


def choose_signals(names: Sequence[str], options: LogOptions) -> dict[str, int]:
    """The index of r, u, y and auto among a header's names or a log's tags. Never one of two that would both do."""
    chosen = {role: configured_index(names, role, options) for role in SIGNALS if role in options.columns}
    if len(set(chosen.values())) < len(chosen):
        raise InputError("columns gives one name to two signals; give each its own.")
    parsed = [parse_name(name) for name in names]
    stems = {name.stem for name in parsed if name.kind == "y"} & {name.stem for name in parsed if name.kind == "u"}
    given = {parsed[index].stem for index in chosen.values()}
    stem = _stem_among_others(parsed, stems, given, options) if options.shared else _own_stem(stems, given, options)
    free = {index: name for index, name in enumerate(parsed) if index not in chosen.values()}
    if options.shared and stem and () in stems:  # the bare names are another loop's
        free = {index: name for index, name in free.items() if name.stem}
    for role in (role for role in ("y", "u", "r", "auto") if role not in chosen):
        found = _candidates(role, free, stem, alone=len(stems) <= 1 and not options.shared)
        if role == "r" and not options.needs_setpoint:
            continue
        if not any(name.kind == role and not name.leading for name in free.values()) and not found:
            found = [index for index in free if everyday_role(names[index]) == role]
        elif role == "u" and everyday_role(names[chosen["y"]]) and "y" not in options.columns:
            # Beside temp and pwm, temp_out is more likely an outlet than the controller's output.
            found += [
                index for index in free if everyday_role(names[index]) == role and any(parsed[at].stem for at in found)
            ]
        if role == "auto" and not found:
            found = [index for index, name in enumerate(names) if _is_block_mode(name, stem, options)]
        if len(found) > 1 or (not found and role in options.required):
            what = _DESCRIPTIONS.get(role, "the mode")
            candidates = listed([names[index] for index in found])
            problem = f"{what} could be any of {candidates}" if found else f"nothing among {listed(names)} names {what}"
            example = '"NAME"' if "".join(names).strip() else "POSITION"
            constant = ", or give one that never moved as setpoint = VALUE" if role == "r" and not found else ""
            raise InputError(
                f"{problem}; say which it is with columns = {{ {role} = {example} }} in the configuration{constant}."
            )
        if found:
            chosen[role] = found[0]
    return chosen


def _is_block_mode(name: str, stem: tuple[str, ...] | None, options: LogOptions) -> bool:
    """Whether this is the loop's own copy of a vendor's mode tag, such as TIC101.State. Alone, MO could be a month."""
    return bool(stem) and words(name)[:-1] == stem and block_auto_values(options.form.name, name) is not None


def _own_stem(stems: set[tuple[str, ...]], given: set[tuple[str, ...]], options: LogOptions) -> tuple[str, ...] | None:
    """Which of the loops in the log is meant: the only one, that of the configured columns, or its namesake."""
    return _first_single(stems, stems & given, *_namesakes(stems, options.loop))


def _stem_among_others(names: Sequence[Name], stems: set[Stem], given: set[Stem], options: LogOptions) -> Stem:
    """Never that of the log's only loop, just because it is the only one."""
    partial = {name.stem for name in names if name.kind in options.required}
    exact, named = _namesakes(partial, options.loop)
    stem = _first_single(stems & given, exact, named & stems, named)
    if stem is None and not {"u", "y"} <= options.columns.keys():
        problem = "the columns of several loops are" if named else "no column is"
        raise InputError(
            f"{problem} named after {options.loop}; export its signals too, or say which they are with "
            'columns = { r = "NAME", u = "NAME", y = "NAME" } in the configuration.'
        )
    return stem or ()


def _namesakes(stems: set[Stem], name: str) -> tuple[set[Stem], set[Stem]]:
    """Those that are the loop's name, and those that hold it."""
    loop = words(name)
    exact = {stem for stem in stems if "".join(stem) == "".join(loop)}
    return exact, {stem for stem in stems if loop and any(stem[at : at + len(loop)] == loop for at in range(len(stem)))}


def _first_single(*groups: set[Stem]) -> Stem | None:
    return next((next(iter(group)) for group in groups if len(group) == 1), None)


def _candidates(role: str, names: dict[int, Name], stem: tuple[str, ...] | None, *, alone: bool) -> list[int]:
    """The best of the names that fit a role: the loop's own, then bare ones, then any if the log has just one loop."""
    kinds = ("auto", "manual") if role == "auto" else (role,)
    tiers = [(kind, own) for own in (stem, ()) for kind in kinds]
    for kind, own in tiers if alone or stem is not None else ():
        if found := [index for index, name in names.items() if (name.kind, name.stem) == (kind, own)]:
            return found
    others = [index for index, name in names.items() if name.kind == role and not name.leading]
    if stem is None:
        return others or [index for index, name in names.items() if name.kind == role and role != "auto"]
    return others if alone and role != "auto" else []
