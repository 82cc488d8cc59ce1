"""Finds the columns that a log need not have: the feedforward, and the gains that ran in each row."""

from collections.abc import Collection, Mapping, Sequence

from vrft_agent.connectors.logs.names import bare_words, configured_index, listed, parse_name, words
from vrft_agent.connectors.logs.records import LogOptions, Notes
from vrft_agent.connectors.logs.time_units import UNIT_SECONDS
from vrft_agent.connectors.pid_forms.form import GAIN_KEYS
from vrft_agent.errors import InputError

_FEEDFORWARD = ("feedforward", "ff", "ffwd", "feedfwd", "vorsteuerung")


def choose_extras(
    names: Sequence[str], signals: Mapping[str, int], options: LogOptions, notes: Notes
) -> dict[str, int]:
    """Their indices by role. Only a bare name, or one with the tag of the loop's other `signals`, is recognised."""
    form = options.form
    chosen = {role: configured_index(names, role, options) for role in options.columns if role in options.extras}
    taken = {*signals.values(), *chosen.values()}
    if len(taken) < len(signals) + len(chosen):
        raise InputError("columns gives one name to two signals; give each its own.")
    stems = {"", "".join(words(options.loop)), *("".join(parse_name(names[at]).stem) for at in signals.values())}

    def find(spellings: Collection[str]) -> list[int]:
        wanted = {stem + spelling for stem in stems for spelling in spellings if len(stem + spelling) > 1}
        return [index for index, name in enumerate(names) if index not in taken and wanted & _readings(name)]

    found = {"feedforward": find(_FEEDFORWARD)} | {key: find({key, form.label(key).casefold()}) for key in form.keys}
    gains = [index for key in form.keys for index in found[key]]
    foreign = [index for index in find(set(GAIN_KEYS) - set(form.keys)) if index not in gains]
    # Half of another form's gains would be a wrong controller, and a Ti with no gain beside it is often a temperature.
    if not chosen.keys() & form.keys and (foreign or not found[form.keys[0]]):
        if gains or foreign:
            notes.append(
                f"The columns {listed([names[index] for index in gains + foreign])} were not read as gains: form "
                f"{form.name} has {', '.join(form.keys)}. Name the block's form, or the columns, to use them."
            )
        found = {"feedforward": found["feedforward"]}
    for key in found.keys() - options.extras:
        if indices := found.pop(key):
            notes.append(f"{names[indices[0]]} was not read: without filter_time, the derivative is taken to be off.")
    unclear = {role: indices for role, indices in found.items() if len(indices) > 1 and role not in chosen}
    for role, indices in unclear.items():
        what = "The gains were" if role in form.keys else "It was"
        notes.append(
            f"{role} could be any of {listed([names[index] for index in indices])}. {what} not read; say which "
            f'it is with columns = {{ {role} = "NAME" }}.'
        )
        found |= {key: [] for key in (form.keys if role in form.keys else [role])}
    return {role: indices[0] for role, indices in found.items() if indices} | chosen


def _readings(name: str) -> set[str]:
    """The name's words run together: with and without a unit, or a historian's word for the value, at the end."""
    parts = bare_words(name)
    trailing = bool(parts) and parts[-1] in (*UNIT_SECONDS, "value", "cv", "pct")
    return {"".join(parts), "".join(parts[: len(parts) - trailing])}
