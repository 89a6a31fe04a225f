"""What must hold of every observation law, so that a new one is tested as soon as it is written."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from support import close, model

import kermack
from kermack.inference.likelihood.densities import log_density
from kermack.model.observation_laws import OBSERVATION_LAWS, PROBABILITY

every_law = pytest.mark.parametrize("law", OBSERVATION_LAWS.values(), ids=OBSERVATION_LAWS)


def usual_arguments(law):
    if law.name == "lognormal":
        return [1.2, 0.4]
    return [0.3 if domain == PROBABILITY else 7.0 - k for k, domain in enumerate(law.arguments.values())]


@every_law
def test_the_density_the_moments_and_the_samples_agree(law):
    arguments = [np.float64(x) for x in usual_arguments(law)]
    samples = law.sample(np.random.default_rng(0), *(np.full(100_000, x) for x in arguments))
    # Counts are summed. Anything else is integrated between its own quantiles, which suits any scale.
    edges = [-np.inf, *np.quantile(samples, [0, 0.001, 0.1, 0.5, 0.9, 0.999, 1]), np.inf]

    def moment(power):
        def term(y):
            return np.nan_to_num(np.exp(log_density(law, np.asarray(y), *arguments))) * y**power

        if law.counts:
            return term(np.arange(1e4)).sum()
        return sum(integrate.quad(term, *edges[k : k + 2])[0] for k in range(len(edges) - 1))

    mean, variance = law.moments(*arguments)
    assert [moment(0), moment(1), moment(2)] == close([1, mean, variance + mean**2], 1e-7)
    assert samples.mean() == close(mean, abs=5 * np.sqrt(variance / len(samples)))
    assert ((samples - mean) ** 2).mean() == close(
        variance, abs=5 * ((samples - mean) ** 2).std() / len(samples) ** 0.5
    )


@every_law
def test_the_filter_and_the_deterministic_likelihood_agree_where_nothing_moves(law):
    still = model(
        f"compartments X = 1; observe y ~ {law.name}({', '.join(f'{x} * X' for x in usual_arguments(law))})"
    )
    data = pd.DataFrame({"time": [1, 2], "y": [2, 5]})
    expected = log_density(law, data["y"].to_numpy(), *map(np.array, usual_arguments(law))).sum()
    assert kermack.log_likelihood(still, data) == close(expected)
    assert kermack.log_likelihood(still, data, method="ssa", particles=50) == close(expected)


@every_law
def test_an_argument_outside_its_domain_gives_no_distribution(law):
    for k, (low, high) in enumerate(law.arguments.values()):
        arguments = [np.full(3, x) for x in usual_arguments(law)]
        arguments[k][:] = low - 1 if low > -1e300 else -np.inf, high + 1 if high < 1e300 else np.inf, np.nan
        assert np.isnan(log_density(law, np.ones(3), *arguments)).all()
        assert not law.defined(*arguments).any()


@pytest.mark.parametrize("y", [0.25, 1, 9, 10, 1e3, 1e9])
def test_counts_keep_their_digits_at_any_size(y):
    with mpmath.workdps(40):
        gamma, log, x = mpmath.loggamma, mpmath.log, mpmath.mpf(y)
        cases = {
            ("poisson", 1.5 * y): x * log(1.5 * x) - 1.5 * x - gamma(x + 1),
            ("binomial", 1e12, 2**-10): gamma(10**12 + 1) - gamma(x + 1) - gamma(10**12 - x + 1) + x * log(2**-10) + (10**12 - x) * log(1 - 2**-10),
            ("negative_binomial", 3.0, 0.125): gamma(x + 0.125) - gamma(0.125) - gamma(x + 1) + x * log(mpmath.mpf(24) / 25) - log(25) / 8,
        }  # fmt: skip
    for (name, *arguments), exact in cases.items():
        found = log_density(OBSERVATION_LAWS[name], np.array(y), *map(np.array, arguments))
        assert found == close(float(exact), rel=1e-13, abs=1e-14 * y)
