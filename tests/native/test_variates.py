"""The samplers of the vector lanes, against SciPy."""

import itertools
import math

import numpy as np
import pytest
from scipy import special, stats
from support import assert_follows

from kermack.model.expressions.expression import call, symbol
from kermack.native.kernels.draws import DRAW_ROWS, FIRST, LAST, RESULT, draw_kernel
from kermack.native.kernels.euler_multinomial import step_kernel, step_rows, step_table
from kermack.native.kernels.rates import RateRows, rate_kernel
from kermack.native.llvm.elementary import InliningBuilder, PowerInliningBuilder
from kermack.native.llvm.variates import LEAST_EXPANDED, normal_expansion, normal_quantile

WIDTH, CALLS = 32, 3000
WORDS = np.random.default_rng(1).integers(2**64, size=(4, WIDTH), dtype=np.uint64).view(float)


def draws(law, first, last, width=WIDTH, calls=CALLS):
    """Over (call, lane)."""
    kernel, work, found = draw_kernel(law, width), np.zeros((DRAW_ROWS, width)), np.empty((calls, width))
    work[:4], work[FIRST], work[LAST] = WORDS[:, :width], first, last
    for row in found:
        kernel(work)
        row[:] = work[RESULT]
    return found


def assert_distributed(samples, law, edges=None):
    """In up to 200 classes, of which the outer ones reach far into the tails."""
    if edges is None:
        edges = np.unique(law.ppf(stats.norm.cdf(np.linspace(-3.6, 3.6, 200))))
    assert_follows(
        np.searchsorted(edges, samples.ravel()), np.diff(law.cdf(edges), prepend=0, append=1).clip(0)
    )


def count_edges(law):
    return np.unique(np.floor(law.mean() + max(law.std(), 1) * np.linspace(-4, 4, 200)))


@pytest.mark.parametrize("mean", [1e-3, 0.7, 7.99, 8, 12, 99.9, 100, 130.5, 4000, 1e9, 1e14])
def test_poisson(mean):
    law = stats.poisson(mean)
    edges = count_edges(law)
    # SciPy's incomplete gamma function is rough for huge means, where the law is normal to within 1e-5.
    assert_distributed(
        draws("poisson", mean, mean), law if mean < 1e8 else stats.norm(mean - 0.5, law.std()), edges
    )


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (5, 0.99),
        (40, 0.5),
        (144, 0.5),
        (145, 0.5),
        (1000, 0.11),
        (3000, 0.9),
        (1e12, 1e-12),
        (1e9, 0.3),
    ],
)
def test_binomial(n, p):
    law = stats.binom(int(n), p)
    assert_distributed(draws("binomial", n, p), law, count_edges(law))


@pytest.mark.parametrize(
    ("n", "p"), [(8, 0.5), (17, 0.33), (90, 0.1), (145, 0.5), (1000, 0.101), (10**7, 1.1e-5), (10**6, 0.2)]
)
def test_a_large_count_is_the_quantile_of_its_normal_number(n, p):
    """Of these draws, up to some hundreds are left in doubt by the series."""
    # A binomial draw takes a second word, for any fraction of n.
    found, levels = draws("binomial", n, p), stats.norm.cdf(draws("normal", 0, 1, calls=2 * CALLS)[::2])
    counts = np.arange(found.min() - 1, found.max() + 2)
    np.testing.assert_array_equal(found, counts[np.searchsorted(stats.binom.cdf(counts, n, p), levels)])


def test_the_series_is_within_its_bound():
    """The incomplete beta function continues the binomial distribution between whole numbers."""
    b = InliningBuilder(1)
    for row, value in enumerate(normal_expansion(*map(b.load, range(4))), 4):
        b.store(row, value)
    kernel, work, worst = b.compile(), np.zeros(6), 0.0
    for p, size in itertools.product([1e-7, 0.01, 0.1, 0.2, 0.3, 0.4, 0.5], [1, 1.2, 2, 5, 30, 1000]):
        n = math.ceil(LEAST_EXPANDED * size * (1 - p) / p)
        sd = math.sqrt(n * p * (1 - p))
        x = np.linspace(max(n * p - 8 * sd, 1e-9), min(n * p + 15 * sd, n + 1 - 1e-9), 400)
        below, above = special.betaincc(x, n + 1 - x, p), special.betainc(x, n + 1 - x, p)
        w = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
        for exact, normal in zip(x[abs(w) < 7.6], w[abs(w) < 7.6], strict=True):
            work[:4] = n * p, p, 1 - p, normal
            kernel(work)
            worst = max(worst, abs(work[4] - exact) / work[5] if work[5] < 0.5 else 0)
    assert 0.3 < worst < 0.75


@pytest.mark.parametrize("shape", [0.02, 0.355, 0.999, 1, 2.5, 400, 1e5])
def test_gamma(shape):
    assert_distributed(draws("gamma", shape, 2), stats.gamma(shape, scale=0.5))


def test_gamma_of_extreme_shapes():
    assert_distributed(draws("gamma", 1e16, 1), stats.norm(1e16, 1e8))
    assert_distributed(draws("gamma", 1e-3, 1), stats.gamma(1e-3), np.logspace(-300, 0, 31))


def test_normal_and_uniform():
    assert_distributed(draws("normal", 1, 3), stats.norm(1, 3))
    assert_distributed(draws("uniform", 1, 3), stats.uniform(1, 2))


@pytest.mark.parametrize(
    ("law", "first", "last", "expected"),
    [
        ("binomial", 7.5, 1, 7.5),
        ("binomial", 1e6, 0, 0),
        ("binomial", 0, 0.5, 0),
        ("poisson", 0, 0, 0),
        ("gamma", 0, 1, 0),
        ("binomial", 5, 1.1, math.nan),
        ("poisson", -1, -1, math.nan),
        ("poisson", math.inf, math.inf, math.nan),
        ("gamma", math.nan, 1, math.nan),
        ("normal", 0, -1, math.nan),
    ],
)
def test_the_edges_of_the_domains(law, first, last, expected):
    np.testing.assert_array_equal(draws(law, first, last, calls=3), expected)


@pytest.mark.parametrize(("law", "last"), [("binomial", 0.4), ("gamma", 1)])
def test_a_lane_depends_neither_on_the_others_nor_on_the_width(law, last):
    first = np.resize([500, 0.5, 30, 1e7], WIDTH)
    wide = draws(law, first, last, calls=200)
    for width in (1, 4):
        np.testing.assert_array_equal(draws(law, first[:width], last, width, 200), wide[:, :width])


@pytest.mark.parametrize(
    ("n", "exposure"),
    [(1, 0.7), (5, 20.0), (40, 3.0), (10**9, 55.0), (70, 59.0), (900, 700.0), (10**5, 400.0)],
)
def test_competing_exits_are_multinomial(n, exposure):
    at, shares = step_rows(RateRows(4, 1, 0, 0, 1), 3), np.array([0.7, 0.01, 0.29])
    table, work = step_table(at, 1, {0: [0, 1, 2]}, [{0: -1}] * 3, []), np.zeros((at.size, WIDTH))
    work[at.stream : at.stream + 4], work[1:4], work[at.step] = WORDS, 2 * exposure * shares[:, None], 0.5
    found, address = np.empty((CALLS, 4, WIDTH)), table.ctypes.data
    for row in found:
        work[0] = n
        step_kernel(WIDTH)(work, address)
        row[:3], row[3] = work[at.events : at.events + 3], work[0]
    assert (found.sum(axis=1) == n).all()
    leaving = -math.expm1(-exposure / n)
    for k, p in enumerate([*leaving * shares, 1 - leaving]):
        assert_distributed(found[:, k], stats.binom(n, p), count_edges(stats.binom(n, p)))


def test_the_normal_quantile():
    b = InliningBuilder(WIDTH)
    b.store(1, normal_quantile(b.load(0)))
    kernel, work, tail = b.compile(), np.zeros((2, WIDTH)), np.geomspace(2.0**-53, 0.5, 20 * WIDTH)
    for work[0] in np.concatenate([tail, 1 - tail]).reshape(-1, WIDTH):
        kernel(work)
        np.testing.assert_allclose(work[1], special.ndtri(work[0]), rtol=0, atol=1e-11)


@pytest.mark.parametrize("kind", ["arrival", "departure", "share"])
def test_single_precision_changes_no_count(kind):
    """Each uniform number is put just beside a step of the distribution function, on either side."""
    random, shape = np.random.default_rng(2), (CALLS, WIDTH)
    n, odds = np.ceil(10 ** random.uniform(0, 6.5, shape)), 10 ** random.uniform(-6, 6, shape)
    if kind == "arrival":
        n = 10 ** random.uniform(-4, 5.5, shape)
    law = stats.poisson(n) if kind == "arrival" else stats.binom(n.astype(int), odds / (1 + odds))
    gap = random.choice([-1, 1], shape) * 10 ** random.uniform(-9, -3.5, shape)
    u = (law.cdf(law.rvs(random_state=random) - (gap > 0)) + gap).clip(1e-9, 1 - 1e-9)
    at = step_rows(RateRows(3, 1, 0, 0, 1), 2)
    table = step_table(at, 1, {-1 if kind == "arrival" else 0: [0, 1]}, [{0: -1}] * 2, [])
    if kind == "share":  # its draw comes first, and takes from the state
        table[3], table[4, 0] = table[4], 1
        table[3, 2], table[4, 1] = 0, at.events + 1
    rates = {"arrival": (0 * n, n), "departure": (0 * n, n * np.log1p(odds)), "share": (odds, 1 + 0 * n)}[
        kind
    ]
    work, found = np.zeros((at.size, WIDTH)), np.empty(shape)
    for k in range(CALLS):
        work[0], work[1], work[2], work[at.step] = n[k], rates[0][k], rates[1][k], 1
        # The first word of a stream is the sum of the first and the last of its state.
        work.view(np.uint64)[at.stream : at.stream + 4] = np.outer([1, 0, 0, 0], u[k] * 2.0**64)
        step_kernel(WIDTH)(work, table.ctypes.data)
        found[k] = work[at.events + (kind != "share")]
    assert (law.cdf(found - 1) < u + 1e-10).all()
    assert (law.cdf(found) > u - 1e-10).all()


def test_powers_in_lanes():
    values = [0, 1, -1, -2, 3, 10, 0.5, -0.976, 0.976, 1e-200, 123456.7, math.inf, math.nan]
    pairs = np.array([(x, y) for x in values for y in values]).T
    compiled = rate_kernel(
        ["x", "y"], [call("pow", symbol("x"), symbol("y"))], 1, builder=PowerInliningBuilder
    )
    work, found = np.zeros(compiled.rows.size), []
    for work[:2] in pairs.T:
        compiled.kernel(work)
        found.append(work[compiled.rows.results])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, np.power(*pairs), rtol=1e-12)
    assert found[5 * len(values) + 4] == 1000
