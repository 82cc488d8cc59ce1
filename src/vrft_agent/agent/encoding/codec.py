"""Verdicts, settings and controllers as JSON: the form in which they are printed and stored."""

import math
from dataclasses import asdict, fields, is_dataclass
from functools import cache
from typing import Any

from pydantic import TypeAdapter

from vrft_agent.tuning.terms.controller import Controller, Pid, TransferFunction, feedback
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Verdict

Json = dict[str, Any]

_VERDICT_CONTROLLERS = ("controller", "running", "suggested")


def controller_to_json(controller: Controller, sample_time: float) -> Json:
    """`num` and `den` of the feedback path, and a PID's gains. JSON has no infinity, so null stands for it."""
    transfer = feedback(controller, sample_time)
    gains = asdict(controller) if isinstance(controller, Pid) else {}
    finite = {name: None if value == math.inf else value for name, value in gains.items()}
    return finite | {"num": list(transfer.num), "den": list(transfer.den)}


def controller_from_json(document: Json) -> Controller:
    if "kp" not in document:
        return TransferFunction(document["num"], document["den"])
    gains = {field.name: document[field.name] for field in fields(Pid) if field.name in document}
    unbounded = {name: math.inf for name in ("ti", "derivative_filter") if gains.get(name, 0) is None}
    return Pid(**gains | unbounded)


def verdict_to_json(verdict: Verdict) -> Json:
    document: Json = _plain(verdict)
    for name in _VERDICT_CONTROLLERS:
        if controller := getattr(verdict, name):
            document[name] = controller_to_json(controller, verdict.sample_time)
    return document


def _plain(value: Any) -> Any:
    """As `asdict`, which would copy each of the curves' thousands of numbers."""
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, tuple) and value and not isinstance(value[0], float):
        return tuple(map(_plain, value))
    return value


def verdict_from_json(document: Json) -> Verdict:
    controllers = {name: controller_from_json(document[name]) for name in _VERDICT_CONTROLLERS if document.get(name)}
    return _verdict_adapter().validate_python(document | controllers)


@cache
def _verdict_adapter() -> TypeAdapter[Verdict]:
    return TypeAdapter(Verdict)


def settings_to_json(settings: Settings) -> Json:
    if not isinstance(settings.controller, Controller):
        return asdict(settings)
    return asdict(settings) | {"controller": controller_to_json(settings.controller, settings.sample_time)}


def settings_from_json(document: Json) -> Settings:
    if isinstance(document["controller"], dict):
        document = document | {"controller": controller_from_json(document["controller"])}
    return _settings_adapter().validate_python(document)


@cache
def _settings_adapter() -> TypeAdapter[Settings]:
    return TypeAdapter(Settings)
