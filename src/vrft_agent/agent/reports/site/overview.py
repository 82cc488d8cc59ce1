"""What the site report shows. Times are seconds since 1970."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from vrft_agent.tuning.health.figures import Health, where_gains_help
from vrft_agent.tuning.health.spread import Group
from vrft_agent.tuning.watch.judgement import StepFigures

# Health by day, counted from 1970 in UTC.
Trend = dict[int, float]


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One line of the ranking. `health` covers the window that ends at `until`; `earlier` is yesterday's score.

    In a survey it has a `verdict`, any proposed `gains` with the running ones, and the address of the loop's `page`.
    """

    rank: int
    loop: str
    description: str
    area: str
    importance: float
    priority: float | None
    cause: str | None
    finding: str
    action: str
    needs: str | None
    health: Health | None
    until: float | None = None
    earlier: float | None = None
    earlier_finding: str | None = None
    trend: Trend = field(default_factory=dict)
    verdict: str | None = None
    gains: tuple[str, str] | None = None
    page: str | None = None

    @property
    def score(self) -> float | None:
        return self.health.score if self.health else None

    @property
    def change(self) -> float | None:
        return None if self.score is None or self.earlier is None else self.score - self.earlier

    @property
    def retune_gain(self) -> float | None:
        retune = self.health.retune if self.health else None
        return retune.gain if retune and retune.predicted else None

    @property
    def retune_gain_text(self) -> str:
        if self.health is None or self.retune_gain is None:
            return ""
        return f"{self.retune_gain:.0%}{where_gains_help(self.health.time_saturated)}"


@dataclass(frozen=True)
class RollUp:
    """Some loops taken together, in the order of the ranking. Their health is weighted by importance."""

    name: str
    entries: Sequence[Entry]

    @property
    def score(self) -> float | None:
        return _mean([(entry.score, entry.importance) for entry in self.entries if entry.score is not None])

    @property
    def priority(self) -> float:
        return sum(entry.priority or 0.0 for entry in self.entries)

    @property
    def causes(self) -> Counter[str | None]:
        return Counter(entry.cause for entry in self.entries)

    @property
    def trend(self) -> Trend:
        days = defaultdict(list)
        for entry in self.entries:
            for day, score in entry.trend.items():
                days[day].append((score, entry.importance))
        return {day: _mean(scores) or 0.0 for day, scores in sorted(days.items())}


@dataclass(frozen=True)
class Happening:
    time: float
    loop: str
    actor: str
    action: str
    message: str


@dataclass(frozen=True, kw_only=True)
class Retuning:
    """A proposal whose gains ran. Each pair is before and after: one setpoint step, and the window's mean error."""

    proposal: int
    loop: str
    time: float
    state: str
    gains: tuple[str, str]
    predicted: float | None
    steps: tuple[StepFigures | None, StepFigures | None]
    errors: tuple[float | None, float | None]


@dataclass(frozen=True)
class Exported:
    """What only a survey has. Each of the `sets` of loops that go together is in the order of its writes."""

    notes: Sequence[str]
    sets: Sequence[Sequence[str]]
    interactions: Sequence[str]


@dataclass(frozen=True, kw_only=True)
class Overview:
    """`as_of` is when it was `made`, or the end of the data if the daemon is not `collecting`.

    That of an `export` has no daemon and no history.
    """

    title: str
    made: float
    as_of: float
    entries: Sequence[Entry]
    groups: Sequence[Group]
    collecting: bool = False
    disabled: Sequence[str] = ()
    changed: Sequence[Entry] = ()
    happenings: Sequence[Happening] = ()
    retunings: Sequence[Retuning] = ()
    export: Exported | None = None

    @property
    def whole(self) -> RollUp:
        return RollUp(self.title, self.entries)

    @property
    def areas(self) -> list[RollUp]:
        """Most to gain first. Names that differ only in case are one area."""
        members = defaultdict(list)
        for entry in self.entries:
            members[entry.area.casefold()].append(entry)
        return sorted((RollUp(each[0].area, each) for each in members.values()), key=lambda area: -area.priority)


def _mean(weighted: Sequence[tuple[float, float]]) -> float | None:
    return sum(value * weight for value, weight in weighted) / sum(w for _, w in weighted) if weighted else None
