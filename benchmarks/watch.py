"""How often the watch rolls sound gains back, and how often it misses a loop that has gone wrong.

python -m benchmarks.watch [loops for each family]
"""

import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import signal

from benchmarks import loops, plants
from vrft_agent.tuning.terms.controller import Pid, TransferFunction, setpoint_numerator
from vrft_agent.tuning.terms.data import Array, LoopData
from vrft_agent.tuning.terms.verdict import Interval, Performance, PlantModel, Prediction, Verdict
from vrft_agent.tuning.watch.expectation import expect
from vrft_agent.tuning.watch.judge import MAX_EXTENSION, Watch, watch_time
from vrft_agent.tuning.watch.judgement import Judgement

MODEL_ERROR = 1.1  # The factor by which the proposal's model overstates the plant's gain.


class Trial:
    """A mistuned loop that has just been given its best PI. Times are in samples."""

    def __init__(self, seed: int, family: str) -> None:
        self.seed, self.loop = seed, loops.mistuned(seed, family)
        plant, old, new = self.loop.plant, self.loop.running, self.loop.best
        model = replace(plant, num=MODEL_ERROR * plant.num)
        self.verdict = Verdict(
            verdict="propose",
            reasons=(),
            sample_time=1.0,
            controller=new,
            running=old,
            plant=PlantModel(TransferFunction(model.num, model.den), 1.0),
            prediction=Prediction(_performance(model, old), _performance(model, new)),
        )
        self.watch, expectation = watch_time(self.verdict), expect(self.verdict)
        self.period, self.settling = expectation.period, expectation.settling
        self.time = np.arange(int(MAX_EXTENSION * self.watch) + 1)
        self.limit = 2 * max(np.abs(self.loop.data.u).max(), 1.5 * abs(new.kp))

    @cached_property
    def gain_margin(self) -> float:
        plant = self.loop.plant
        factors = np.geomspace(1, 100, 400)
        return next(k for k in factors if not plants.is_stable(replace(plant, num=k * plant.num), self.loop.best))

    def delayed(self, share: float) -> plants.Plant:
        """The plant with that share of the delay that makes the loop unstable."""

        def with_delay(samples: int) -> plants.Plant:
            return replace(self.loop.plant, num=np.r_[np.zeros(samples), self.loop.plant.num])

        margin = next(d for d in range(1, 2000, 3) if not plants.is_stable(with_delay(d), self.loop.best))
        return with_delay(round(share * margin))

    def run(self, r: Array | None = None, *, plant=None, pid=None, white=0.04, drift=0.04, **effects) -> LoopData:
        noise = plants.disturbance(np.random.default_rng([self.seed, pid is None]), len(self.time), white, drift)
        r = np.zeros(len(self.time)) if r is None else r
        limits = (-self.limit, self.limit)
        return plants.run_loop(plant or self.loop.plant, pid or self.loop.best, r, noise, limits=limits, **effects)

    def square(self, hold: float) -> Array:
        return (self.time + hold / 2) // hold % 2

    def random_steps(self, stream: int) -> Array:
        """Between -1 and 1, held for one crossover period on average."""
        rng, count = np.random.default_rng([self.seed, stream]), len(self.time)
        return rng.uniform(-1, 1, count)[np.cumsum(rng.uniform(size=count) < 1 / self.period)]

    def follow(self, history: "History", looks: int) -> tuple[Judgement, int]:
        """Judge the growing data that many times. Returns the last judgement and the rows that it took."""
        before = self.loop.data if history.before is None else history.before
        watch = Watch(before, self.verdict, (-self.limit, self.limit))
        for seen, rows in pairwise(np.linspace(0, len(self.time), looks + 1).astype(int)):
            judgement = watch.judge(head(history.after, rows, seen))
            if judgement.decision != "watch":
                break
        return judgement, rows


@dataclass(frozen=True)
class History:
    """The data since the change, and those before it where they are not the log that led to the proposal."""

    after: LoopData
    before: LoopData | None = None


def head(data: LoopData, rows: int, start: int = 0) -> LoopData:
    return LoopData(**{name: values[start:rows] for name, values in vars(data).items() if np.ndim(values)})


def _performance(plant: plants.Plant, pid: Pid) -> Performance:
    y = signal.lfilter(np.convolve(plant.num, setpoint_numerator(pid, 1.0)), plants.poles(plant, pid), np.ones(4000))
    figures = (np.abs(1 - y).sum(), max(y.max() - 1, 0), np.flatnonzero(np.abs(1 - y) > 0.05)[-1] + 1)
    iae, overshoot, settling = (Interval(float(x), float(x), float(x)) for x in figures)
    return Performance(iae, None, overshoot, settling, None, None, None, None)


def _with_gaps(trial: Trial) -> History:
    data = trial.run(
        trial.square(3 * trial.settling), auto=1 - trial.square(trial.watch / 3) * (trial.time % 500 < 200)
    )
    lost = (np.random.default_rng(trial.seed).uniform(size=len(data)) < 0.03) | (trial.time % 400 > 370)
    return History(replace(data, y=np.where(lost, np.nan, data.y)))


def _old_oscillation(trial: Trial) -> History:
    load = trial.limit / 8 * np.sin(2 * np.pi * trial.time / (0.6 * trial.period))
    return History(trial.run(load=load), trial.run(pid=trial.loop.running, load=load))


Scenario = Callable[[Trial], History]

SOUND: dict[str, Scenario] = {
    "noise": lambda t: History(t.run()),
    "noise and drift five times as strong": lambda t: History(t.run(white=0.2, drift=0.2)),
    "steps on a sensor without noise": lambda t: History(
        t.run(t.square(3 * t.settling), white=0, drift=0, load=t.limit / 3 * t.random_steps(4)),
        t.run(pid=t.loop.running, white=0, drift=0),
    ),
    "a coarse sensor": lambda t: History(t.run(t.square(6 * t.settling), white=0.005, resolution=0.3)),
    "a sensor that was as coarse before": lambda t: History(
        *(t.run(t.square(6 * t.settling), pid=pid, white=0.005, resolution=0.3) for pid in (None, t.loop.running))
    ),
    "no earlier data": lambda t: History(t.run(), head(t.loop.data, 0)),
    "one large load step": lambda t: History(t.run(load=0.6 * t.limit * (t.time > t.watch / 3))),
    "a load beyond the valve": lambda t: History(t.run(load=1.5 * t.limit * (t.time > t.watch / 3))),
    "random load steps": lambda t: History(t.run(load=t.limit / 2 * t.random_steps(1))),
    "a load that switches on and off": lambda t: History(t.run(load=t.limit / 2 * t.square(2 * t.settling))),
    "random setpoint steps": lambda t: History(t.run(t.random_steps(2))),
    "a setpoint that swings": lambda t: History(t.run(t.square(t.period / 3))),
    "setpoint and load steps": lambda t: History(t.run(t.square(2 * t.settling), load=t.limit / 3 * t.random_steps(3))),
    "gaps and manual mode": _with_gaps,
    "an oscillation that was there before": _old_oscillation,
}
BROKEN: dict[str, Scenario] = {
    "gain 1.1 times the margin": lambda t: History(t.run(gain=1.1 * t.gain_margin)),
    "gain 1.5 times the margin": lambda t: History(t.run(gain=1.5 * t.gain_margin)),
    "gain 5 times the margin": lambda t: History(t.run(gain=5 * t.gain_margin)),
    "gain 1.2 times the margin, with steps": lambda t: History(
        t.run(t.square(2 * t.settling), gain=1.2 * t.gain_margin)
    ),
    "gain 0.85 of the margin, with steps": lambda t: History(
        t.run(t.square(3 * t.settling), gain=0.85 * t.gain_margin)
    ),
    "gain 1.5 times the margin, with a restless setpoint": lambda t: History(
        t.run(t.square(t.settling / 2), gain=1.5 * t.gain_margin)
    ),
    "gain 1.5 times the margin, from half way": lambda t: History(
        t.run(gain=np.where(t.time > t.watch / 2, 1.5 * t.gain_margin, 1))
    ),
    "dead time 1.3 times the margin": lambda t: History(t.run(plant=t.delayed(1.3))),
    "action reversed": lambda t: History(t.run(gain=-1.0)),
}


def main(count: int) -> None:
    trials = [Trial(seed, family) for seed in range(200, 200 + count) for family in plants.EVERYDAY + plants.HARD]
    print("| After the change | Rolled back | Confirmed | Still watching | Median share of the watch |")
    print("|---|---|---|---|---|")
    for name, scenario in (SOUND | BROKEN).items():
        results = [trial.follow(scenario(trial), looks=10) for trial in trials]
        counts = Counter(judgement.decision for judgement, _ in results)
        share = np.median([rows / trial.watch for (_, rows), trial in zip(results, trials, strict=True)])
        print(f"| {name} | {counts['roll_back']} | {counts['confirm']} | {counts['watch']} | {share:.1f} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3)
