"""`regime_map`: the regime over a grid of two parameters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import KermackError, warn
from kermack.model.model import Model
from kermack.simulation.results.dataset import provenance
from kermack.simulation.runtime.progress import ProgressBar
from kermack.theory.continuation.critical_value import varied_name
from kermack.theory.derivation import Derivation
from kermack.theory.regimes import regime
from kermack.theory.unavailable import value_or_none
from kermack.validation import finite_number

if TYPE_CHECKING:
    import xarray as xr

MOST_POINTS = 250_000
_THRESHOLDS = ("R0", "R1", "R2")


def regime_map(
    model: Model, values: Mapping[str, ArrayLike], *, progress: bool | None = None
) -> "xr.Dataset":
    """The regime for every pair of values of two parameters.

    Args:
        model: The model.
        values: Two names, each with its values.
        progress: Whether long work shows a bar. By default, only in a terminal or a notebook.

    Returns:
        `regime`, `R0`, `R1` and `R2` over the two parameters. Where the regime cannot be established it is
        "", and `reason` says why. A threshold that does not apply is NaN.

    Examples:
        >>> found = kermack.regime_map(kermack.load("sir"), {"beta": [0.1, 0.5], "gamma": [0.25]})
        >>> found["regime"].values.tolist()
        [['dies-out'], ['outbreak']]
    """
    import xarray as xr

    if not isinstance(values, Mapping) or len(values) != 2:
        raise KermackError(
            "regime_map takes two parameters with their values: {'kappa': [...], 'sigma': [...]}"
        )
    axes = {
        varied_name(model, name)[0]: [finite_number(name, x) for x in np.ravel(grid)]
        for name, grid in values.items()
    }
    shape = tuple(map(len, axes.values()))
    if len(shape) != 2 or not 0 < np.prod(shape) <= MOST_POINTS:
        raise KermackError(f"a regime map needs two different parameters and 1 to {MOST_POINTS:,} points")
    regimes, reasons = np.full(shape, "", dtype=object), np.full(shape, "", dtype=object)
    thresholds = np.full((len(_THRESHOLDS), *shape), np.nan)
    near: Derivation | None = None
    with ProgressBar("Mapping regimes", progress) as bar:
        for done, (row, step) in enumerate(np.ndindex(*shape)):
            # Back and forth, so that each point starts from its neighbour's equilibrium.
            cell = (row, shape[1] - 1 - step if row % 2 else step)
            try:
                here = Derivation(
                    model.with_values({x: grid[i] for (x, grid), i in zip(axes.items(), cell, strict=True)}),
                    near,
                )
                for k, name in enumerate(_THRESHOLDS):
                    thresholds[(k, *cell)] = value_or_none(lambda here=here, name=name: getattr(here, name))  # type: ignore[misc]
                regimes[cell] = regime(here).name
                near = here if near is None or Derivation.endemic.known(here) else near
            except KermackError as error:
                reasons[cell] = str(error).splitlines()[0]
            if bar.due:
                bar.update(done / regimes.size)
    if (unsettled := reasons != "").any():
        warn(
            f"the regime is unknown at {unsettled.sum()} of {regimes.size} "
            f"points; at the first, {reasons[unsettled][0]}"
        )
    # A parameter may itself be called R0.
    dimensions = tuple(f"{name}_" if name in (*_THRESHOLDS, "regime", "reason") else name for name in axes)
    variables = {
        "regime": regimes.astype(str),
        **dict(zip(_THRESHOLDS, thresholds, strict=True)),
        "reason": reasons.astype(str),
    }
    coordinates = dict(zip(dimensions, axes.values(), strict=True))
    return xr.Dataset(
        {name: (dimensions, array) for name, array in variables.items()}, coordinates, provenance(model)
    )
