import numpy as np
from matplotlib.figure import Figure
from support import TWO_GROUPS

import kermack
from kermack.views.plots.trajectories import overview


def test_fractions_add_up_and_axes_are_labelled():
    (ax,) = kermack.plot(kermack.simulate(kermack.load("burkina-flu")), fractions=True).axes
    np.testing.assert_allclose(sum(line.get_ydata() for line in ax.lines), 1)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (years)", "Fraction of the population")


def test_an_ensemble_is_its_median_within_two_bands():
    run = kermack.simulate(kermack.load("sir"), method="ssa", runs=50, seed=1)
    ax = Figure().add_subplot()
    assert kermack.plot(run, "I", ax=ax) is ax.figure
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), run.I.median("run"))
    assert len(ax.collections) == 2


def test_a_title_stays_text(tmp_path):
    groups = kermack.parse('title "From $5 to $\\bad{"\n' + TWO_GROUPS)
    kermack.save(overview(kermack.simulate(groups, np.arange(99))), tmp_path / "f.svg")
    assert "From $5 to $\\bad{" in (tmp_path / "f.svg").read_text()
