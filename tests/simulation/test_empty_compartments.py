"""A compartment that reaches 0 in a finite time stays there."""

import pytest
from every_method import fault, run
from support import close, model

from kermack import KermackError, KermackWarning, simulate


@pytest.mark.parametrize(
    ("text", "expected"),
    [("compartments A = 99, I = 1, R; A -> I @ 0.1 * I * A^0.9; I -> R after fixed(5)", 100),
     ("compartments A = 4, R; A -> @ sqrt(A); -> R @ sqrt(delay(A, 2))", 8),
     ("compartments A = 4, B, R; A -> R @ A / sqrt(A + B)", 4),
     ("compartments A = 4, B = 1, R; A -> R @ A * (A + B)^-0.5; B -> R @ B / sqrt(A + B)", 5),
     ("compartments A = 300, B, R; A -> R @ 30 * A / (A + B)", 300),
     ("compartments A = 200, B = 100, R; A -> R @ if(t > 1, 30 * A / (A + B), 0); B -> R @ 30 * B / (A + B); at 50: A = 600", 900)],
)  # fmt: skip
def test_roots_and_shares_empty_a_class_and_leave_it_empty(text, expected):
    found = simulate(model(text), [100])
    assert (found.A.item(), found.R.item()) == (close(0, abs=1e-9), close(expected))


def test_a_share_that_cannot_be_stopped_is_named_as_the_cause():
    text = "compartments S = 200, R = 100; -> S @ 3; S -> @ 30 * S / (S + R); R -> @ 30 * R / (S + R)"
    with pytest.warns(KermackWarning, match="stays finite as . empties"):
        simulate(model(text), [20])


def test_a_class_that_empties_in_finite_time_stays_empty():
    found = simulate(fault("power_law"), [40, 99, 101, 150])
    assert (found.S.values, found.V.values[-1]) == (close([36, 0.01, 0, 0], rel=1e-5), close(100))


@pytest.mark.parametrize("power", ["0.1", "0.5", "0.9", "q"])
@pytest.mark.parametrize("form", ["compartments S = 99, I = 1; S -> I @ 0.1 * S^{0} * I", "variables S = 99, I = 1; S' = -0.1 * S^{0} * I; I' = 0.1 * S^{0} * I"])  # fmt: skip
def test_nonlinear_incidence_may_use_up_the_susceptible(power, form):
    found = simulate(model("parameters q = 0.7", form.format(power)), [200, 1000])
    assert (found.S.values, found.I.values) == (close([0, 0], abs=1e-9), close([100, 100]))


def test_it_stays_empty_under_noise_too():
    found = run(fault("power_law").text, [40, 150], "sde")
    assert (found.S.values[0], found.V.values[0, 1]) == (close([36, 0], rel=1e-4), close(100))


def test_a_root_of_a_negative_number_is_still_refused():
    with pytest.raises(KermackError, match="nan"):
        simulate(model("variables x = 1, y = 0; x' = -1; y' = sqrt(x)"), [2])
