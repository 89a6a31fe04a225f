"""The diagonal of the Jacobian is exact."""

import numpy as np
import pytest
from support import model

from kermack.simulation.runtime.jacobian_diagonal import jacobian_diagonal
from kermack.simulation.system import System


@pytest.mark.parametrize(("others", "own"), [("X[mod(k, 300) + 1]", 0), ("sum(X)", 1)])
def test_the_diagonal_is_that_worked_out_by_hand(others, own):
    system = System.of(
        model("index i = 1..300; compartments X[i] = 1", f"X[k] -> @ k * X[k]^2 * {others} for k in i")
    )
    x, k = np.random.default_rng(0).uniform(1, 2, 300), np.arange(1, 301)
    met = x.sum() if own else np.roll(x, -1)
    np.testing.assert_allclose(jacobian_diagonal(system, np.append(x, 0.0)), -k * (2 * x * met + own * x**2))
