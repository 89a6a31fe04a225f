import json
from pathlib import Path

import pytest
from support import close

MODEL = """
compartments X = 0, Y = 0
parameters a = 5, b = 5
illness: -> X @ a
death: -> Y @ b
observe cases ~ poisson(mean = new(illness))
observe deaths ~ poisson(mean = new(death))
estimate a, b
"""


@pytest.fixture
def rates(command):
    """A constant rate is estimated by the mean count over the length of the interval."""
    Path("m.epi").write_text(MODEL)
    Path("m.csv").write_text("time,cases,deaths\n10,130,60\n20,150,80\n")

    def fit(*options):
        done = command("fit", "m.epi", "-o", "fitted.epi", *options)
        if done.status:
            return done.err
        return list(json.loads(command("check", "fitted.epi", "--json").out)["parameters"].values())

    return fit


@pytest.mark.parametrize(
    ("given", "expected"),
    [("7", [20, 10]), ("previous", [14, 7]), ("deaths=7", [14, 10]), ("cases=2 deaths=7", [70, 10]), ("deaths=previous 2", [70, 7])],
)  # fmt: skip
def test_each_series_can_have_its_own_interval(rates, given, expected):
    assert rates(*(f"--interval={x}" for x in given.split())) == close(expected, 1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [("deaths=week", "a length of time"), ("death=7", "Did you mean 'deaths'"), ("deaths=7 deaths=2", "twice")],
)  # fmt: skip
def test_a_bad_interval_is_refused(rates, given, message):
    assert message in rates(*(f"--interval={x}" for x in given.split()))


def test_replicates_are_terms_of_their_own(rates):
    Path("m.csv").write_text("time,cases,deaths\n10,130,60\n10,110,70\n20,150,80\n20,170,70\n")
    assert rates("--replicates", "--interval=cases=5", "--interval=10") == close([28, 7], 1e-4)
