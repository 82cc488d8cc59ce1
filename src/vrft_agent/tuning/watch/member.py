"""Watches a loop whose own gains are not on trial: a partner of a retuned loop, or a loop that has been rolled back."""

from dataclasses import replace

import numpy as np

from vrft_agent.tuning.health.tracking import Tracking
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.verdict import PlantModel, Verdict
from vrft_agent.tuning.watch.expectation import INTEGRAL_TIMES, expect
from vrft_agent.tuning.watch.judge import MAX_EXTENSION, Watch
from vrft_agent.tuning.watch.judgement import Judgement
from vrft_agent.tuning.watch.swing import Swing

# The integral time alone says little of how slowly a loop can swing. Slower swings would not fit into a watch.
SLOWER_WITHOUT_A_MODEL = 2.0
# Where nothing shows a partner's time scale, it is taken to be as much slower as an outer loop usually is.
SLOWER_IF_UNKNOWN = 10.0


def unchanged_loop(
    controller: Controller | None, plant: PlantModel | None, sample_time: float, proposal: Verdict
) -> Verdict:
    """Stands in for a proposal of the loop's own, from which a watch takes its time scale."""
    if plant is None and not (isinstance(controller, Pid) and controller.ki):
        period = SLOWER_IF_UNKNOWN * expect(proposal).period * proposal.sample_time
        controller = Pid(1.0, period / INTEGRAL_TIMES)
    return Verdict(
        verdict="keep", reasons=(), sample_time=sample_time, plant=plant, controller=controller, running=controller
    )


class MemberWatch(Watch):
    """An `outer` loop must be seen in control, since inner loops are often retuned with the outer one in manual.

    For any other, time in manual or at a limit counts too: a group may have a loop that stays so for weeks.
    Coupled loops swing together, so it also looks for the slowest swing that the loop of `proposal` could have.
    An averaging level must stay within its room, if it did before.
    """

    _only_a_partner = True

    def __init__(
        self,
        before: LoopData,
        verdict: Verdict,
        proposal: Verdict,
        output_limits: tuple[float, float] | None = None,
        duration: float | None = None,
        *,
        led: bool = False,
        outer: bool = False,
    ) -> None:
        self._outer = outer
        own, theirs = expect(verdict), expect(proposal).longest * proposal.sample_time / verdict.sample_time
        expectation = replace(own, longest=max(own.longest * (1 if verdict.plant else SLOWER_WITHOUT_A_MODEL), theirs))
        super().__init__(before, verdict, output_limits, duration, led=led, expectation=expectation)

    def count_uncontrolled(self, rows: LoopData) -> int:
        return 0 if self._outer else int(np.sum(np.isfinite(rows.u + rows.y) & ~self.counts(rows)))

    def _decide(self, recent: Tracking, swing: Swing | None) -> Judgement:
        progress = self.progress(self._sensor.counted if self._outer else self._good)
        if harm := self._harm(recent, swing):
            return Judgement(decision="roll_back", message=harm, progress=min(progress, 1.0))
        if progress < (MAX_EXTENSION if swing and swing.kind == "starting" else 1):
            return Judgement(decision="watch", message=self._pause(recent) or "", progress=min(progress, 1.0))
        idle = not self._outer and 2 * self._sensor.counted < self._good
        return Judgement(decision="confirm", message="It was mostly in manual or at a limit." * idle, progress=1.0)
