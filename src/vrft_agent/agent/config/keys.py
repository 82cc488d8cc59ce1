"""Which keys a loop has, at any depth, and what each takes: for text that is checked before it is a whole loop."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Annotated, Any, get_args, get_origin

from vrft_agent.agent.config.controller import GAIN_KEYS, Polynomials
from vrft_agent.agent.config.design import LagTable
from vrft_agent.agent.config.loop import LoopConfig
from vrft_agent.agent.config.values import KeyProblem, Range, Table
from vrft_agent.tuning.terms.controller import TransferFunction
from vrft_agent.tuning.terms.settings import FirstOrderReference

Key = tuple[str, ...]

# The table whose own keys are names of signals and loops.
GUARDS: Key = ("test", "guards")

# Values that are written as tables, though they are held as something else.
_WRITTEN_AS: dict[object, type[Table]] = {TransferFunction: Polynomials, FirstOrderReference: LagTable}


@cache
def kinds(key: Key) -> frozenset[object]:
    """The types that this key of a loop may hold, with `tuple` for any list. A KeyProblem if there is no such key."""
    if not key:
        return frozenset({LoopConfig})
    *above, last = key
    if (above == ["bounds"] and last in GAIN_KEYS) or tuple(above) == GUARDS:
        return frozenset(_leaves(Range))
    tables = [kind for kind in kinds(tuple(above)) if isinstance(kind, type) and issubclass(kind, Table)]
    fields = [table.model_fields[last] for table in tables if last in table.model_fields]
    if fields:
        return frozenset(leaf for field in fields for leaf in _leaves(field.annotation))
    if tables:
        raise KeyProblem(max(tables, key=lambda table: len(table.model_fields)).unknown_key(last), *key)
    takes = ", ".join(GAIN_KEYS) if above == ["bounds"] else "a value, not a table"
    raise KeyProblem(f"unknown key; {above[-1]} takes {takes}.", *key)


def check_keys(table: Mapping[str, Any], above: Key = ()) -> None:
    for key, value in table.items():
        kinds((*above, key))
        if isinstance(value, dict):
            check_keys(value, (*above, key))


def _leaves(annotation: object) -> Iterator[object]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (tuple, dict):
        yield origin
    elif arguments:
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _leaves(argument)
    else:
        yield _WRITTEN_AS.get(annotation, annotation)
