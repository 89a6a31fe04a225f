"""The samplers, on densities whose answers are known exactly."""

import functools

import numpy as np
import pytest
from scipy import stats

from kermack import KermackError
from kermack.experiments.execution.checkpoints import Checkpoint
from kermack.inference.mcmc import chains as runner
from kermack.inference.mcmc.diagnostics import convergence, tail_sizes
from kermack.inference.mcmc.gradient_free import sample_around, sample_gradient_free
from kermack.inference.mcmc.metric import Metric, adapted
from kermack.inference.mcmc.nuts import lanes_for, sample_nuts
from kermack.model.expressions.expression import call, symbol, total
from kermack.native.adjoint.program import formula_evaluator

X = [symbol(f"x{k}") for k in range(12)]
USUAL = runner.Sampling(seed=1, threads=1)


def evaluators(formula, size):
    return functools.partial(formula_evaluator, [x.name for x in X[:size]], formula)


def normal(*parts):
    return -0.5 * total(x * x for x in parts)


def starts(chains, size):
    return np.random.default_rng(0).normal(size=(chains, size))


def nuts(formula, size, chains=8, target_accept=None, **options):
    return sample_nuts(
        evaluators(formula, size), starts(chains, size), USUAL._replace(**options), target_accept
    )


def free(density, size, **options):
    return sample_gradient_free(lambda: density, starts(16, size), USUAL._replace(**options))


def assert_follows(draws, law):
    """Each quantity's mean, variance and quantiles lie within 4.5 of their standard errors."""
    shares = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    checks = [
        (draws, law.mean(), law.std()),
        ((draws - law.mean()) ** 2 / law.var(), 1, np.sqrt(law.stats("k") + 2)),
    ]
    checks += [(1.0 * (draws < law.ppf(x)), x, np.sqrt(x * (1 - x))) for x in shares]
    for values, mean, deviation in checks:
        errors = (values.mean(axis=(0, 1)) - mean) / deviation * np.sqrt(convergence(values)[1])
        assert abs(errors).max() < 4.5


def assert_converged(chains):
    r_hats, sizes = convergence(chains.points)
    assert r_hats.max() < 1.01
    assert sizes.min() > 400
    assert chains.warnings == []


def assert_same(one, other):
    assert np.array_equal(one.points, other.points)
    assert one.stats.keys() == other.stats.keys()
    assert all(np.array_equal(x, other.stats[name]) for name, x in one.stats.items())
    assert one[2:] == other[2:]


SKEWED = total([2 * X[0] - call("exp", X[0]), normal(X[1] - X[0], X[2])])
FUNNEL = total([normal(X[0] / 3, *(x * call("exp", -X[0] / 2) for x in X[1:4])), -1.5 * X[0]])


def test_nuts_on_a_skewed_density():
    found = nuts(SKEWED, 3, draws=10_000)
    x = found.points
    assert_follows(x[..., :1], stats.loggamma(2))
    assert_follows(np.stack([x[..., 1] - x[..., 0], x[..., 2]], axis=2), stats.norm())
    exact = 2 * x[..., 0] - np.exp(x[..., 0]) - ((x[..., 1] - x[..., 0]) ** 2 + x[..., 2] ** 2) / 2
    assert found.stats["lp"] == pytest.approx(exact, abs=1e-9)
    # What the energy has beyond the potential is half a chi-square.
    assert_follows((found.stats["energy"] + exact)[..., None], stats.gamma(1.5))
    assert 0.75 < found.acceptance < 0.97


@pytest.mark.parametrize("pairs", [1, 6], ids=["low rank", "dense"])
def test_nuts_learns_correlations_and_scales(pairs):
    scales, matrix = np.logspace(-3, 3, 12), np.eye(12)
    for k in range(pairs):
        matrix[2 * k, 2 * k : 2 * k + 2] = 30, -30
    matrix /= scales
    found = nuts(normal(*(total(float(a) * x for a, x in zip(row, X, strict=True)) for row in matrix)), 12)
    assert_converged(found)
    assert_follows(found.points @ matrix.T, stats.norm())
    assert found.stats["n_steps"].mean() < 10


def test_noise_does_not_spoil_a_good_metric():
    points = stats.logistic(scale=3**-0.5).rvs((180, 300), random_state=1)
    metric = adapted(points, -(3**0.5) * np.tanh(points * 3**0.5 / 2), Metric.diagonal(np.ones(300)))
    assert metric.stretches.size == 0
    assert metric.scales == pytest.approx(1, abs=0.15)


def test_a_funnel_is_tuned_again_and_its_divergences_are_reported():
    fixed = nuts(FUNNEL, 4, draws=1000, target_accept=0.6)
    assert f"{fixed.stats['diverging'].sum():,} of 8,000 draws ended in a divergence" in fixed.warnings[0]
    assert fixed.warmup == 300
    tuned = nuts(FUNNEL, 4, draws=1000)
    assert "tuned for 0.97" in tuned.notes[0]
    assert tuned.points.shape == (8, 1000, 4)
    assert tuned.stats["diverging"].sum() < fixed.stats["diverging"].sum()


def test_separate_modes_end_the_draws_early():
    make, sides = evaluators(normal(3 * (X[0] * X[0] - 9)), 1), np.repeat([[3.0], [-3.0]], 4, axis=0)
    found = sample_nuts(make, sides, USUAL)
    assert "different modes" in found.warnings[0]
    assert found.points.shape[1] <= 1000


def test_the_limit_of_work_is_told(monkeypatch):
    monkeypatch.setattr(runner, "BUDGET", 1.0)
    found = free(lambda x: -0.5 * (x * x).sum(axis=1), 20, warmup=0)
    assert found.points.shape[1] == 1000
    assert "the limit of work" in found.notes[0]


def test_bad_input_to_nuts():
    with pytest.raises(KermackError, match="target_accept must lie between"):
        nuts(SKEWED, 3, target_accept=1)
    with pytest.raises(KermackError, match="cannot start"):
        nuts(call("log", X[0]) - X[0], 1)


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_many_normals_without_gradients(correlation):
    root = np.linalg.cholesky(correlation ** abs(np.subtract.outer(np.arange(35), np.arange(35))))
    whitening = np.linalg.inv(root).T
    found = free(lambda x: -0.5 * ((x @ whitening) ** 2).sum(axis=1), 35)
    assert_converged(found)
    assert_follows(found.points @ whitening, stats.norm())


def unbent(x):
    return np.stack([x[..., 0], (x[..., 1] - x[..., 0] ** 2) / 0.3], axis=-1)


def banana(x):
    return -0.5 * (unbent(x) ** 2).sum(axis=1)


def test_a_banana_far_from_the_origin():
    found = sample_gradient_free(lambda: lambda x: banana(x - 1e6), starts(16, 2) + 1e6, USUAL)
    assert_converged(found)
    assert_follows(unbent(found.points - 1e6), stats.norm())


def test_two_modes_get_their_shares():
    def density(x):
        wide, narrow = ((x + 4) ** 2).sum(axis=1), (((x - 4) / 0.5) ** 2).sum(axis=1)
        return np.logaddexp(np.log(0.7) - wide / 2, np.log(0.3 / 0.25) - narrow / 2)

    anchors, bounds = np.array([[-4.0, -4], [4, 4]]), (np.full(2, -np.inf), np.full(2, np.inf))
    found = sample_around(density, anchors, np.eye(2), bounds, 16, 500, 2000, np.random.default_rng(1))
    assert_converged(found)
    sides = 1.0 * (found.points[..., :1] > 0.5)
    assert sides.mean() == pytest.approx(0.3, abs=4 * np.sqrt(0.21 / convergence(sides)[1][0]))


def test_a_noisy_density_within_bounds():
    random = np.random.default_rng(1)

    def noisy(x):
        assert (x > 0).all()
        return -x.sum(axis=1) + random.normal(-0.5, 1, len(x))

    bounds = np.zeros(2), np.full(2, np.inf)
    found = sample_around(noisy, np.full((1, 2), 0.1), np.eye(2), bounds, 8, 300, 4000, random)
    assert_follows(found.points, stats.expon())


def short_nuts(**options):
    return nuts(SKEWED, 3, warmup=100, draws=300, **options)


def short_free(**options):
    make = functools.partial(functools.partial, banana)
    return sample_gradient_free(make, starts(16, 2), USUAL._replace(warmup=100, draws=300, **options))


def test_a_chain_is_the_same_in_any_lane():
    assert [lanes_for(*x) for x in ((1, 1), (4, 1), (8, 1), (8, 2))] == [1, 4, 8, 4]
    alone, four, many = (short_nuts(chains=x, target_accept=0.9).points for x in (1, 4, 11))
    assert np.array_equal(alone, four[:1])
    assert np.array_equal(four, many[:4])


@pytest.mark.parametrize("sample", [short_nuts, short_free])
def test_threads_and_an_interruption_change_nothing(sample, tmp_path, monkeypatch):
    whole, write, written = sample(), Checkpoint.write, []
    assert_same(whole, sample(threads=2))

    def interrupting(self, number, parts):
        write(self, number, parts)
        written.append(number)
        if len(written) in (2, 5):
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "write", interrupting)
    Checkpoint(tmp_path).claim({})
    for threads in (1, 2):
        with pytest.raises(KeyboardInterrupt):
            sample(checkpoint=Checkpoint(tmp_path), threads=threads)
    assert_same(whole, sample(checkpoint=Checkpoint(tmp_path)))
    assert len(written) == len(set(written))


def test_a_cluster_changes_nothing():
    distributed = pytest.importorskip("distributed")
    place = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(set_as_default=False, host="127.0.0.1", protocol="tcp", **place) as client:
        assert_same(short_nuts(), short_nuts(client=client))
        assert_same(short_free(), short_free(client=client))


def test_diagnostics_of_many_quantities_are_those_of_arviz():
    arviz = pytest.importorskip("arviz")
    draws = np.random.default_rng(1).normal(size=(4, 1001, 3))
    for k in range(1, 1001):
        draws[:, k] += [0, 0.5, 0.8] * draws[:, k - 1]
    draws[..., 0] = draws[..., 0].round(1)
    (r_hats, sizes), each = convergence(draws), np.moveaxis(draws, 2, 0)
    assert r_hats == pytest.approx([float(arviz.rhat(x)) for x in each])
    assert sizes == pytest.approx([float(arviz.ess(x)) for x in each], rel=0.02)
    tails = [float(arviz.ess(x, method="tail", prob=(0.05, 0.95))) for x in each[1:]]
    assert tail_sizes(draws)[1:] == pytest.approx(tails, rel=0.03)
