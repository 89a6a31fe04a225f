"""A target as a series of one row, so that every likelihood treats it as it does data."""

import numpy as np

from kermack.arrays import Array
from kermack.model.expressions.expression import Expr
from kermack.model.observation_laws import OBSERVATION_LAWS, REAL, ObservationLaw
from kermack.model.priors import PRIORS, Prior


def _target_law(called: str, prior: Prior) -> ObservationLaw:
    class Target(ObservationLaw):
        """The density is that of the first argument. The row holds its distance from the figure, 0."""

        name, arguments, counts = f"target {called}", {"value": REAL, **prior.arguments}, False

        def log_density(self, y: Expr, *arguments: Expr) -> Expr:
            return prior.log_density(*arguments)

        def moments(self, *arguments: Array) -> tuple[Array, Array]:
            centre, variance = prior.moments(*arguments[1:])
            return arguments[0] - centre, variance + np.zeros_like(arguments[0])

        def sample(self, random: np.random.Generator, *arguments: Array) -> Array:
            from scipy import stats

            value, *rest = np.broadcast_arrays(*arguments)
            return np.asarray(value - prior.scipy(stats, *rest).rvs(random_state=random))

    return Target()


_LAWS = OBSERVATION_LAWS | {x.name: x for x in (_target_law(*item) for item in PRIORS.items())}


def observation_law(name: str) -> ObservationLaw:
    """The law of an observation or a target, from `Law.name`."""
    return _LAWS[name]
