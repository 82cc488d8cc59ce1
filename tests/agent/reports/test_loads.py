"""What the summary says of the loads and the plant. The page's part is with the other tests of the page."""

from dataclasses import replace

import pytest

from tests.support.verdicts import with_loads
from vrft_agent.agent.reports.subject import Subject
from vrft_agent.agent.reports.terminal import summary
from vrft_agent.tuning.terms.controller import TransferFunction
from vrft_agent.tuning.terms.verdict import Interval, PlantModel, Process, Reason, Verdict

PLAIN = Verdict(verdict="keep", reasons=(Reason("already_good", "Good."),), sample_time=1)


def words(verdict):
    return " ".join(summary(Subject(loop="A", verdict=verdict), 79).split())


def about(value):
    return Interval(value, 0.9 * value, 1.1 * value)


def test_fifty_candidates_take_a_few_lines():
    verdict = with_loads(PLAIN, "FI100")
    assert words(verdict).endswith(
        "Loads: FI100 causes 62% of the error's variance; a feedforward of gain -1.25, lead 40 s, lag 12 s would "
        "remove 80% of that. TI7 causes 8% of the error's variance. Not used, for following this loop's own moves: "
        "TI102. No effect seen: X0, X1, X2, X3 and 43 more."
    )


def test_a_name_cannot_start_a_line_or_drive_the_terminal():
    text = summary(Subject(loop="A", verdict=with_loads(PLAIN, "F\nHealth: \x1b[2J")), 79)
    assert "\x1b" not in text
    assert "\nHealth" not in text


@pytest.mark.parametrize(
    ("process", "expected"),
    [
        (
            Process(about(2), (about(600),), about(10)),
            "gain 2 (1.8 to 2.2), lag 10 min (9 to 11), dead time 10 s (9 to 11)",
        ),
        (Process(about(2), (), about(10), integrating=True), "integrating gain 2/s (1.8 to 2.2), dead time"),
        (
            Process(about(2), (about(10), about(10), about(20)), about(10), damping=about(0.3)),
            "natural period 62.8 s (56.5 to 69.1), damping ratio 0.3 (0.27 to 0.33), lag 20 s (18 to 22), dead",
        ),
    ],
)
def test_the_plant_is_given_as_engineers_say_it(process, expected):
    assert expected in words(replace(PLAIN, plant=PlantModel(TransferFunction((0, 1), (1,)), 1, process)))
