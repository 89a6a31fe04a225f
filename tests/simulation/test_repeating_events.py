"""Events that move their own conditions act again, or are refused if they would do so without end."""

import pytest
from every_method import METHODS, fault, run
from support import close, model

from kermack import KermackError, simulate


@pytest.mark.parametrize("method", METHODS)
def test_an_event_that_sets_its_next_time_may_recur_within_a_step(method):
    text = "variables next = 1, n = 0; when t >= next: next = next + 0.003, n = n + 1"
    assert run(text, [10.001], method).n.item() == 3001


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "event", ["t >= next: next = next + gap, gap = gap / 2", "next < t: next = t + gap, gap = 0.9 * gap"]
)
def test_times_that_pile_up_are_refused_with_what_to_write(method, event):
    with pytest.raises(KermackError, match="(?s)pile up without end.*least gap"):
        run(f"variables next = 1, gap = 1; when {event}", [30], method)


@pytest.mark.parametrize(
    "event", ["I > 100: I = 100", "I >= 100: I = 100", "100 <= I and t > 1: I = min(I, 100)"]
)
def test_an_event_that_resets_to_its_threshold_holds_it_or_is_refused(event):
    text = f"compartments I = 10; -> I @ 70; when {event}"
    for method in METHODS[1:]:
        assert run(text, [5, 20], method).I.values.max() == 100
    with pytest.raises(KermackError, match="(?s)without end.*write it in the rate"):
        run(text, [5, 20], "ode")


@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_a_reset_that_also_ends_the_flow_acts_once(method):
    text = "compartments S = 10; parameters v = 1; variables n = 0; S -> @ v; when S <= 0: S = 0, v = 0, n = n + 1"
    assert run(text, [99], method).n.item() == 1


@pytest.mark.parametrize(
    "subject",
    [fault("sliding_when"), fault("zeno"),
     model("compartments S = 99990, E, I = 10; parameters b = 0.5; S -> E @ b * S * I / 1e5; E -> I @ 0.3 * E; I -> @ 0.2 * I",
           "when I > 1000: b = 0.1; when I < 1000: b = 0.5; run 0 to 400"),
     model("variables x = 0, v = 1; x' = v; when x > 1: x = 0, v = 1.1 * v; run 0 to 20")],
)  # fmt: skip
def test_events_that_chatter_or_pile_up_are_refused_with_what_to_write(subject):
    with pytest.raises(KermackError, match="(?s)without end.*write it in the rate"):
        simulate(subject, max_steps=100_000)


def test_a_ball_bounces_until_then():
    assert simulate(fault("zeno"), [0.9]).h.item() == close(
        0.5 * 19.6**0.5 * (late := 0.9 - (2 / 9.8) ** 0.5) - 4.9 * late**2
    )
