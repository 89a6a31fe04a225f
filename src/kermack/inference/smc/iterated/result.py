"""What a fit by iterated filtering shows beyond other fits, whether it was just made or was loaded."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.inference.smc.particle_fit import ParticleFit

if TYPE_CHECKING:
    import xarray as xr


class AdjustedProfile(NamedTuple):
    #: The smoothed profile.
    values: Array
    heights: Array
    #: The points that it is from.
    point_values: Array
    point_heights: Array
    #: The height at which the interval ends.
    cut: float


class IteratedFit(ParticleFit):
    method = "if2"

    @abstractmethod
    def adjusted_profiles(self) -> dict[str, AdjustedProfile]:
        """For each unknown that has one."""

    @abstractmethod
    def _course(self) -> dict[str, Array]:
        """The variables of `iterations`."""

    def profiles(self) -> dict[str, tuple[Array, Array]]:
        return {name: (x.values, x.heights) for name, x in self.adjusted_profiles().items()}

    @property
    def iterations(self) -> "xr.Dataset":
        """Over (start, iteration): the unknowns, and the log-likelihood of the perturbed model. They are NaN
        once a start has been dropped. The best start comes first."""
        import xarray as xr

        course, axes = self._course(), ("start", "iteration")
        return xr.Dataset(
            {name: (axes, x) for name, x in course.items()},
            dict(zip(axes, map(np.arange, course["log_likelihood"].shape), strict=True)),
        )

    def _facts(self, folder: str) -> dict[str, Any]:
        profiles = {name: x._asdict() for name, x in self.adjusted_profiles().items()}
        return super()._facts(folder) | {"profiles": profiles, "iterations": self._course()}
