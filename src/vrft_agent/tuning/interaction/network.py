"""What the other loops' new gains, or their going to manual, do to the plant that each loop sees.

It is one factor on the plant at each frequency, with a standard error. So a loop among others is judged by the same
fit, limits and certificate as a lone one. Closing the loops one at a time, each on the plant that the others leave
it, is the same test as that of det(I + (C / C0 - I) T0) for the whole set.

    cascade   the inner loop's new response from setpoint to output, over its old one
    peers     T' = T_ii - T_iJ (K - I) (I + T_JJ (K - I))^-1 T_Ji,   K = diag(C / C0), or 0 for a loop in manual
"""

from collections.abc import Collection, Iterable, Mapping
from functools import cache
from itertools import chain, combinations

import numpy as np

from vrft_agent.tuning.interaction.node import Node, Seen
from vrft_agent.tuning.numerics.law import Coupling
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES
from vrft_agent.tuning.terms.controller import Controller
from vrft_agent.tuning.terms.partner import Relation

# The loops that get new gains, by name.
Changes = Mapping[str, Controller]
Links = Mapping[str, Mapping[str, Relation]]

# Where the loop gain is below this, an effect on it is not put as a factor, which would grow without bound.
_NEGLIGIBLE_GAIN = 0.005
# No data show how several inner loops share their outer loop's action, and their effects may oppose. So where they
# change unlike, this many times the furthest one's distance from their mean counts as a standard error.
_UNEVEN = 2.0
# An effect of this many standard errors counts half.
_NOISE = 0.5
_NONE = Coupling(np.ones(len(FREQUENCIES), complex), np.zeros(len(FREQUENCIES)))


# The peers that are in manual.
Situation = tuple[str, ...]
USUAL: Situation = ()


class Network:
    """`links` holds each loop's partners. Those that are not among the `nodes` are unknown, and keep their gains."""

    def __init__(self, nodes: Mapping[str, Node], links: Links) -> None:
        self.nodes, self.links = nodes, links
        self._seen = cache(lambda name, by: Seen(nodes[name], nodes[by].frequencies))
        self._answer = cache(lambda name, to, by: self._seen(to, by).answer_of(name))

    def related(self, name: str, relation: Relation) -> list[str]:
        return [other for other, kind in self.links.get(name, {}).items() if kind == relation]

    def peers(self, name: str) -> list[str]:
        """Those that are known, and whose answers are known both ways."""
        known = (other for other in self.related(name, "peer") if other in self.nodes)
        return [other for other in known if other in self.nodes[name].answers and name in self.nodes[other].answers]

    def below(self, name: str) -> list[str]:
        """The known loops in its cascade that it drives, directly or not."""
        inner = [each for each in self.related(name, "inner") if each in self.nodes]
        return list(dict.fromkeys(chain(inner, *map(self.below, inner))))

    def influences(self, name: str) -> set[str]:
        """The loops whose gains shape this one's, itself included."""
        return {each for near in (name, *self.peers(name)) for each in (near, *self.below(near))}

    def situations(self, name: str) -> list[Situation]:
        """USUAL comes first."""
        peers = self.peers(name)
        return [subset for size in range(len(peers) + 1) for subset in combinations(peers, size)]

    def coupling(self, name: str, changes: Changes, manual: Situation = USUAL) -> Coupling:
        return self._of_inner(self.related(name, "inner"), name, changes) * self._of_peers(name, changes, manual)

    def setpoint_response(self, name: str, changes: Changes, by: str) -> Coupling:
        """The factor that the `changes` put on a loop's response to its setpoint, on the grid of the loop `by`."""
        if name not in self.nodes or changes.keys().isdisjoint((name, *self.below(name))):
            return _NONE
        seen, below = self._seen(name, by), self._of_inner(self.related(name, "inner"), by, changes)
        feedback, setpoint = seen.paths(changes.get(name, seen.node.running))
        change = below.value * feedback / seen.feedback
        new = 1 + seen.gain * change
        value = below.value * setpoint / seen.setpoint * (1 + seen.gain) / new
        errors = seen.gain_error * np.abs((1 - change) / (1 + seen.gain)), below.error / np.abs(below.value)
        return Coupling(value, np.abs(value / new) * np.hypot(*errors))

    def _of_inner(self, inner: Iterable[str], by: str, changes: Changes) -> Coupling:
        parts = [self.setpoint_response(each, changes, by) for each in inner] or [_NONE]
        values, errors = np.array([part.value for part in parts]), np.array([part.error for part in parts])
        spread = _UNEVEN * np.abs(values - values.mean(axis=0)).max(axis=0)
        return Coupling(values.mean(axis=0), np.hypot(errors.mean(axis=0), spread))

    def _of_peers(self, name: str, changes: Changes, manual: Collection[str]) -> Coupling:
        """A peer that keeps its gains is part of the plant as the data show it, and drops out of the formula."""
        peers = [p for p in self.peers(name) if p in manual or not changes.keys().isdisjoint((p, *self.below(p)))]
        if not peers:
            return _NONE
        # Indices: frequency, the measurement's loop, the setpoint's loop. This loop comes first.
        loops = [name, *peers]
        entries = [[self._entry(row, column, name) for column in loops] for row in loops]
        response, errors = (
            np.moveaxis(np.array([[each[k] for each in row] for row in entries]), -1, 0) for k in (0, 1)
        )
        change = np.transpose([-_NONE.value if p in manual else self._gain_change(p, name, changes) - 1 for p in peers])
        around = change[..., None] * np.linalg.inv(np.eye(len(peers)) + response[:, 1:, 1:] * change[:, None])
        out, back = response[:, :1, 1:] @ around, around @ response[:, 1:, :1]
        shift = -(out @ response[:, 1:, :1])[:, 0, 0]
        # To first order, each entry's error reaches the shift through the paths on either side of it.
        out, back = np.abs(out) ** 2, np.abs(back) ** 2
        variance = errors[:, :1, 1:] ** 2 @ back + out @ errors[:, 1:, :1] ** 2 + out @ errors[:, 1:, 1:] ** 2 @ back

        own = self._seen(name, name)
        old, size = 1 / (1 + own.gain), np.abs(own.gain) ** 2 + _NEGLIGIBLE_GAIN**2
        added = shift / (old * (old - shift))
        value, stretch = 1 + added * own.gain.conj() / size, (old / (old - shift)) ** 2
        of_shift = np.sqrt(variance[:, 0, 0]) / np.abs(old - shift) ** 2
        error = np.hypot(of_shift, np.abs(stretch - value) * own.gain_error) / np.sqrt(size)
        # An effect that is far inside its own error is mostly noise, which must not pass for a fault.
        power = np.abs(value - 1) ** 2
        return Coupling(1 + (value - 1) * power / (power + (_NOISE * error) ** 2 + np.finfo(float).tiny), error)

    def _entry(self, row: str, column: str, by: str) -> tuple[np.ndarray, np.ndarray]:
        if row != column:
            return self._answer(row, column, by)
        seen = self._seen(row, by)
        return seen.gain / (1 + seen.gain), seen.gain_error / np.abs(1 + seen.gain) ** 2

    def _gain_change(self, name: str, by: str, changes: Changes) -> np.ndarray:
        seen, below = self._seen(name, by), self._of_inner(self.related(name, "inner"), by, changes)
        return np.asarray(below.value * seen.paths(changes.get(name, seen.node.running))[0] / seen.feedback)
