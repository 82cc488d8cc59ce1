"""A cascade whose outer loop is sound only while its inner one is sluggish."""

from dataclasses import replace

from tests.support.node_plc import PlcLoop
from tests.support.site import float32, proposing

_LEVEL = {"gain": 1.0, "hold": 0, "setpoints": (50.0,)}
INNER = PlcLoop("FIC", lag=0.1, dead_time=0.02, kp=0.2, ti=2.0, **_LEVEL)
OUTER = PlcLoop("TIC", lag=0.6, dead_time=0.4, kp=4.0, ti=3.0, seed=2, inner="FIC", **_LEVEL)
QUICK = proposing(kp=0.9, ti=0.12)  # sound for the inner loop alone, and it makes the outer one swing
GENTLE = proposing(kp=0.26, ti=2.0)
# The inner loop and the outer, with the moves that a design needs. The outer one is well tuned around the inner.
LEANING = (
    replace(INNER, lag=0.16, dead_time=0.02, kp=0.16, ti=0.16, noise=0.02),
    replace(OUTER, lag=0.14, dead_time=0.14, kp=1.6, ti=1.0, noise=0.02, hold=200, setpoints=(50.0, 53.0, 48.0, 52.0)),
)


def renamed(suffix):
    """The inner loop and the outer."""
    inner = replace(INNER, name=f"FIC{suffix}")
    return inner, replace(OUTER, name=f"TIC{suffix}", inner=inner.name)


def running(loop):
    return float32({"kp": loop.kp, "ti": loop.ti})
