"""The terminal summary."""

import io
import subprocess
import sys
from contextlib import redirect_stdout
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import plants
from tests.support.loops import PLANT, SLUGGISH, noise, verdict
from tests.support.verdicts import designed, with_partners
from vrft_agent.agent.reports.sketch import sketch
from vrft_agent.agent.reports.subject import Subject
from vrft_agent.agent.reports.tables import CAVEAT
from vrft_agent.agent.reports.terminal import print_summary, summary
from vrft_agent.connectors.pid_forms.form import PidForm
from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.terms.controller import Pid, TransferFunction
from vrft_agent.tuning.terms.verdict import (
    Band,
    Curves,
    Interval,
    Performance,
    Prediction,
    Reason,
    Responses,
    Retune,
    Verdict,
)


def words(subject):
    return " ".join(summary(subject, 79).split())


def proposing(old, new, **fields):
    reasons = (Reason("improves_performance", "Better."),)
    return Subject(
        loop="A",
        verdict=Verdict(verdict="propose", reasons=reasons, sample_time=1, running=old, controller=new, **fields),
    )


@pytest.mark.parametrize("case", ["propose", "keep", "refuse", "mismatch"])
@pytest.mark.parametrize(("width", "height"), [(79, 28), (119, 26)])
def test_every_verdict_fits_a_screen_in_ascii_with_all_its_reasons(case, width, height):
    subject, _ = designed(case)
    text = summary(subject, width)
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= width
    assert len(text.splitlines()) <= height
    assert all(r.message in " ".join(text.split()) for r in subject.verdict.reasons if r.code != "certified")


def test_a_proposal_shows_its_effect_its_plot_and_the_limits_of_the_certificate():
    text = words(designed("propose")[0])
    assert all(part in text for part in ("new gains proposed", "error falls by", ". running # proposed", CAVEAT))


def test_a_proposal_shows_its_effect_on_each_partner_and_what_it_goes_with():
    subject, _ = designed("propose")
    text = words(replace(subject, verdict=with_partners(subject.verdict)))
    assert text.startswith("TIC101: new gains proposed, only with FIC102")
    assert "in the order FIC102, TIC101" in text
    assert (
        "Partners: FIC102 (inner loop, declared): peak sensitivity 1.10 to 1.45, error -60%. "
        "PIC103 (interacts, found): peak sensitivity 1.50 to 1.52, error +3%, relative gain 0.80. "
        "LIC100 (outer loop, declared): peak sensitivity unknown. This loop's moves upset AIC104."
    ) in text


def test_a_refusal_shows_what_would_help():
    assert "of the way to enough data" in words(designed("refuse")[0])
    assert "Gains Running The data suggest" in words(designed("mismatch")[0])


def test_gains_stand_in_the_faceplates_form_and_units():
    faceplate = PidForm(algorithm="band", time_unit="min", labels=("P", "I", "D")).faceplate
    subject = replace(proposing(Pid(2, np.inf), Pid(3, 90, 6)), faceplate=faceplate)
    assert "Gains Running Proposed P 50 % 33.333 % I off 1.5 min D 0 min 0.1 min" in words(subject)


def test_polynomials_are_shown_in_full_however_long():
    new = TransferFunction(np.arange(1, 13) / 7, (1, -1.36, 0.36))
    subject = proposing(Pid(1, 30), new)
    assert ", ".join(f"{x:.9g}" for x in new.num) + " den 1, -1.36, 0.36" in words(subject)
    assert "kp 1 ti 30 s" in words(subject)
    assert max(map(len, summary(subject, 79).splitlines())) <= 79


def test_predictions_keep_their_ranges_and_share_a_unit():
    unbounded = Performance(*[None] * 8)
    old = replace(unbounded, overshoot=Interval(0.31, 0.2, 0.4), settling_time=Interval(1200, 900, 1500))
    new = replace(unbounded, overshoot=Interval(0, 0, 0), settling_time=Interval(300, 240, 390))
    text = words(proposing(Pid(1, 9), Pid(1, 20), prediction=Prediction(old, new, Interval(-0.1, -0.15, -0.02), 0.5)))
    assert "Overshoot 31% (20 to 40) 0% Settling time 20 min (15 to 25) 5 min (4 to 6.5)" in text
    assert "Gain margin unbounded unbounded" in text
    assert "rises by 10% (2% to 15%)" in text


def test_the_plot_puts_each_curve_at_its_level():
    def responses(*values):
        band = Band(values, values, values)
        return Responses((0.0, 10.0, 20.0, 30.0, 40.0), band, band)

    *rows, axis = sketch(Curves(old=responses(0, 1.5, 1.5, 1.5, 1), new=responses(0, 1, 1, 1, 1)), 44, 7)
    assert [row[0] for row in rows] == [" ", " ", "1", " ", " ", " ", "0"]
    assert (rows[0][13:34], rows[2][13:], rows[6][3]) == ("." * 21, "#" * 31, "#")
    assert axis.endswith("40 s")


def test_names_stay_text_on_a_windows_code_page():
    name = "塔\x1b[2J[bold]é\nStability: forged"
    subject = replace(proposing(Pid(1, 9), Pid(1, 20)), loop=name, facts=(("Because", name),))
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding="cp437", write_through=True)) as console:
        print_summary(subject)
    text = console.buffer.getvalue().decode("cp437")
    assert text.startswith(r"\u5854\x1b[2J[bold]é Stability: forged: new gains")
    assert "\nStability" not in text


def test_needs_no_numerics():
    script = "import sys, vrft_agent.agent.reports.terminal; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_loop_that_is_mostly_saturated_is_promised_less_error_only_off_its_limits():
    r = np.repeat([0, 0.6, 0, 1.5, 0.3, 1.5], [40, 130, 130, 600, 130, 470])
    data = plants.run_loop(PLANT, SLUGGISH, r, noise(size=0.005), limits=(-1, 0.5))
    result = verdict(data, output_limits=(-1, 0.5))
    assert result.verdict == "propose"
    assert result.reasons[0].message.startswith(f"The output was at a limit {np.mean(data.u > 0.4985):.0%} of the time")
    assert "%) off the output limits." in words(Subject(loop="A", verdict=result))
    health = Health(duration=1, good_data=1, time_saturated=0.4, retune=Retune(0.47, predicted=True))
    assert health.phrase.endswith("47% off the output limits")
