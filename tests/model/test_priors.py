"""What must hold of every prior, so that a new one is tested as soon as it is written."""

import numpy as np
import pytest
from scipy import stats
from support import close

from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import number
from kermack.model.priors import PRIORS

every_prior = pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
ARGUMENTS = [(0.6, 1.7, 2.5), (3.0, 40.0, 0.2)]


@every_prior
@pytest.mark.parametrize("arguments", ARGUMENTS)
def test_the_density_and_the_mass_between_bounds_are_scipys(prior, arguments):
    arguments = arguments[: len(prior.arguments)]
    law, given = prior.scipy(stats, *arguments), [*map(number, arguments)]
    points = [*law.ppf([1e-6, 0.2, 0.7, 0.999]), -1.0]
    assert evaluate([prior.log_density(number(x), *given) for x in points], {}) == close(
        law.logpdf(points), 1e-10
    )
    if prior.tails:
        a, b, c, d = map(number, points[:4])
        found = evaluate(
            [prior.log_mass(*ends, *given) for ends in [(a, b), (c, d), (None, b), (d, None)]], {}
        )
        assert np.exp(found) == close([0.2 - 1e-6, 0.299, 0.2, 0.001], 1e-8)
