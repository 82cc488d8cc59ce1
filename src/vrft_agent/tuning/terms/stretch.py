"""Unbroken runs of usable samples: what every estimator works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vrft_agent.tuning.terms.data import Array, Flags

# A shorter stretch is all initial transient.
MIN_STRETCH = 40
# The regime of rows in which a person or a limit set the output.
BY_HAND = -1.0


@dataclass(frozen=True, eq=False)
class Stretch:
    """`excitation` is the signal that moves the loop. Sample k is row `start + k * step` of the log.

    In open loop it is u. In closed loop it is the virtual setpoint y + u / C0: the one for which C0, acting on the
    error alone, would have sent u. `output` is the output as logged, where `u` is less or other than that. `regime`
    numbers what set the output in each row, where that was not always C0, which is 0. `loads` holds other
    signals that act on the loop, one a row, and some are `measured` unless all are steps that were inferred.
    `uncurved` is the excitation from before a curve was taken out, where one was: the curve's part of it moves with
    every load. `fed_back` is a part of the excitation that is known to answer the measurement, and so its noise.
    """

    excitation: Array
    u: Array
    y: Array
    start: int = 0
    at_rest: bool = False
    output: Array | None = None
    regime: Array | None = None
    step: int = 1
    loads: Array | None = None
    uncurved: Array | None = None
    fed_back: Array | None = None
    measured: bool = False

    def __len__(self) -> int:
        return len(self.y)

    @property
    def rows(self) -> slice:
        """Of the log."""
        return slice(self.start, self.start + self.step * len(self), self.step)

    @property
    def channels(self) -> Array:
        """The loads as deviations from their first sample. There may be none."""
        return np.empty((0, len(self))) if self.loads is None else self.loads - self.loads[:, :1]

    @property
    def moves(self) -> Array:
        """What moved the loop on purpose."""
        return self.excitation if self.uncurved is None else self.uncurved

    @property
    def logged_u(self) -> Array:
        return self.u if self.output is None else self.output

    @property
    def regimes(self) -> Array:
        return np.zeros(len(self)) if self.regime is None else self.regime

    def regrouped(self, by: Array | float) -> "Stretch":
        """With the regimes of the rows in automatic raised `by` that much."""
        return replace(self, regime=np.where(self.regimes == BY_HAND, BY_HAND, self.regimes + by))

    def part(self, start: int, stop: int) -> "Stretch":
        def cut(x: Array) -> Array:
            return x[..., start:stop]

        return replace(self._each(cut, cut), start=self.start + start * self.step, at_rest=self.at_rest and not start)

    def decimated(self, factor: int) -> "Stretch":
        """As the means of `factor` samples."""
        if factor == 1:
            return self
        whole = len(self) // factor * factor

        def means(x: Array) -> Array:
            return np.asarray(x[..., :whole].reshape(*x.shape[:-1], whole // factor, factor).mean(axis=-1))

        return replace(self._each(means, lambda x: x[:whole:factor]), step=self.step * factor)

    def centred(self) -> "Stretch":
        """As deviations from the first sample, so that filters can start from rest."""
        if self.at_rest:
            return self
        return replace(
            self, excitation=self.excitation - self.excitation[0], u=self.u - self.u[0], y=self.y - self.y[0]
        )

    def _each(self, signal: Callable[[Array], Array], label: Callable[[Array], Array]) -> "Stretch":
        return replace(
            self,
            excitation=signal(self.excitation),
            u=signal(self.u),
            y=signal(self.y),
            output=None if self.output is None else signal(self.output),
            regime=None if self.regime is None else label(self.regime),
            uncurved=None if self.uncurved is None else signal(self.uncurved),
            loads=None if self.loads is None else signal(self.loads),
            fed_back=None if self.fed_back is None else signal(self.fed_back),
        )


def runs(flags: Flags) -> list[tuple[int, int]]:
    """The start and stop of every run of True."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))
