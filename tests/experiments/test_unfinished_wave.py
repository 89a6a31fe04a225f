"""A peak or a final size that a run has not reached comes with a warning."""

import warnings

import pytest
from support import SIR, model

import kermack


def doubts(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return [str(x.message) for x in caught if "still going" in str(x.message)]


@pytest.mark.parametrize(
    ("more", "end", "name", "warned"),
    [
        # The peak is on day 38.
        ("", 30, "peak", True), ("", 50, "peak", False), ("", 50, "final_size", True), ("", 160, "final_size", False),
        ("compartments V; S -> V @ 0.001 * S; V -> S @ 0.1 * V", 30, "final_size", True),
        ("R -> S @ 0.05 * R", 500, "final_size", False), ("I -> S @ I / 20", 30, "peak", False),
        ("-> S @ 10; R -> @ 0.01 * R", 500, "final_size", False), ("every 20: S = S + 200", 500, "final_size", False),
    ],
)  # fmt: skip
def test_only_a_single_wave_that_is_cut_short_is_warned_of(more, end, name, warned):
    assert bool(doubts(kermack.simulate, model(SIR, more), [end], outputs=[name])) == warned


@pytest.mark.parametrize(("rates", "warned"), [([0.12, 0.3, 0.5], True), ([0.02, 0.3, 0.5], False)])
def test_a_sweep_warns_of_its_slow_epidemics(rates, warned):
    found = doubts(kermack.sweep, model(SIR), {"beta": rates}, times=[160], outputs=["final_size"])
    assert len(found) == warned
