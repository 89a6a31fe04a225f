"""The published log-likelihood of measles in London, which `make test-long` checks."""

import numpy as np
import pytest
from support import london


@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
def test_the_log_likelihood_is_that_of_he_ionides_and_king():
    filtered = london()
    assert np.mean([filtered(particles=10_000, seed=k) for k in range(5)]) == pytest.approx(-3804.9, abs=3)
