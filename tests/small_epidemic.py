"""An epidemic among nine people, whose chances can all be worked out."""

import itertools
import math

import numpy as np
import pandas as pd
from scipy import linalg, stats

SMALL = (
    "compartments S = 7, I = 2, R = 0; parameters beta = 1.4, gamma = 0.5",
    "infection: S -> I @ beta * S * I / 9; recovery: I -> R @ gamma * I",
    "observe cases ~ binomial(n = new(infection), p = 0.7); observe ill ~ poisson(mean = I + 0.2)",
)
#: One value of each series is missing, and the row of t = 4 is absent.
DATA = pd.DataFrame({"time": [1, 2, 3, 5, 6], "cases": [1, 2, np.nan, 1, 0], "ill": [3, np.nan, 4, 2, 1]})
STATES = [(s, i) for s in range(8) for i in range(10 - s)]
SUSCEPTIBLE, ILL = np.array(STATES).T


def transitions(beta=1.4, dt=None):
    """Over one unit of time: by the master equation, or by binomial steps of dt."""
    matrix = np.zeros((len(STATES), len(STATES)))
    for row, (s, i) in enumerate(STATES):
        if dt is None:
            for target, rate in (((s - 1, i + 1), beta * s * i / 9), ((s, i - 1), 0.5 * i)):
                if rate:
                    matrix[row, [STATES.index(target), row]] += rate, -rate
            continue
        caught = stats.binom.pmf(range(s + 1), s, 1 - math.exp(-beta * i / 9 * dt))
        cured = stats.binom.pmf(range(i + 1), i, 1 - math.exp(-0.5 * dt))
        for a, b in itertools.product(range(s + 1), range(i + 1)):
            matrix[row, STATES.index((s - a, i + a - b))] += caught[a] * cured[b]
    return linalg.expm(matrix) if dt is None else np.linalg.matrix_power(matrix, round(1 / dt))
