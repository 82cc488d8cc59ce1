"""Retunes PID loops from everyday PLC data.

The names in `__all__` are the whole public library; every module below is private. They load on first use, so that
the commands which need no numerics start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vrft_agent.errors import InputError, VrftError
    from vrft_agent.tuning.design import design
    from vrft_agent.tuning.steering import check
    from vrft_agent.tuning.terms.controller import Pid, TransferFunction
    from vrft_agent.tuning.terms.data import LoopData
    from vrft_agent.tuning.terms.experiment import ExperimentLimits
    from vrft_agent.tuning.terms.settings import FirstOrderReference, Limits, Settings
    from vrft_agent.tuning.terms.verdict import Certificate, Verdict

__all__ = [
    "Certificate",
    "ExperimentLimits",
    "FirstOrderReference",
    "InputError",
    "Limits",
    "LoopData",
    "Pid",
    "Settings",
    "TransferFunction",
    "Verdict",
    "VrftError",
    "check",
    "design",
]

_HOMES = (
    "errors",
    *(f"tuning.terms.{name}" for name in ("controller", "settings", "verdict", "data")),
    "tuning.design",
    "tuning.steering",
)


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = (import_module(f"{__name__}.{home}") for home in _HOMES)
    return next(getattr(module, name) for module in modules if hasattr(module, name))
