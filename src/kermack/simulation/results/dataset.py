"""Results as labelled xarray Datasets."""

import json
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import warn
from kermack.imports import imported
from kermack.model.model import Model
from kermack.model.structure import Index
from kermack.simulation.results.outputs import Output
from kermack.version import __version__

if TYPE_CHECKING:
    import xarray as xr


def provenance(model: Model) -> dict[str, Any]:
    """What is needed to make the model again: `parse(model).with_values(json.loads(values))`."""
    return {
        "title": model.title,
        "model": model.text,
        "values": json.dumps({**model.parameters, **model.start}, ensure_ascii=False),
        "version": __version__,
    }


def time_coordinate(model: Model, times: Array) -> tuple[str, Array, dict[str, str]]:
    # Not "units": on reading a file, xarray would turn times in "days" into durations.
    return "time", times, {"time_unit": model.time_unit} if model.time_unit else {}


def labelled(
    outputs: Sequence[Output], arrays: Sequence[Array], dimensions: Sequence[str], coordinates: dict[str, Any]
) -> "xr.Dataset":
    """A Dataset of arrays over (element, *dimensions), with each output's own indices last."""
    imported("xarray")
    import xarray as xr

    reserved = tuple(coordinates)
    coordinates, variables = dict(coordinates), {}
    for output, array in zip(outputs, arrays, strict=True):
        own: list[str] = []
        for index in output.indices:
            own.append(_free(_free(index.name, reserved), [*own, *(x.name for x in outputs)], "_2"))
            coordinates[own[-1]] = _labels(index)
        shape = (*array.shape[1:], *(len(index.labels) for index in output.indices))
        attributes = {"kind": output.kind} | ({"long_name": output.description} if output.description else {})
        values = array.transpose(*range(1, array.ndim), 0).reshape(shape)
        variables[_free(output.name, reserved)] = xr.Variable(
            (*dimensions, *own), values, attributes, fastpath=True
        )
    return _assembled(variables, *_coordinates(coordinates))


def _assembled(
    variables: dict[Any, Any], coordinates: dict[Any, Any], indexes: dict[Any, Any]
) -> "xr.Dataset":
    """The parts fit by construction, and xarray's alignment of them would take longer than a small solve."""
    import xarray as xr

    direct = getattr(xr.Dataset, "_construct_direct", None)  # private, so it may go
    if direct is None:
        return xr.Dataset(variables, xr.Coordinates(coordinates, indexes))
    return direct(variables | coordinates, set(coordinates), indexes=indexes)  # type: ignore[no-any-return]


def _coordinates(given: dict[str, Any]) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """Variables and their indexes, from arrays or from tuples of dimensions, an array and perhaps attributes.

    On xarray's ordinary path each array is checked for being one of Dask's. Where Dask is installed, that
    imports it, which takes a second.
    """
    import pandas as pd
    import xarray as xr
    from xarray.indexes import PandasIndex

    variables: dict[Any, Any] = {}
    indexes = {}
    for name, entry in given.items():
        dimension, values, attributes = (
            (*entry, None)[:3] if isinstance(entry, tuple) else (name, entry, None)
        )
        array = np.asarray(values)
        variables[name] = xr.Variable(dimension, array, attributes, fastpath=True)
        if variables[name].dims == (name,):
            indexes[name] = PandasIndex(pd.Index(array, name=name), name, array.dtype)
            variables |= indexes[name].create_variables(variables)
    return variables, indexes


def _labels(index: Index) -> Any:
    numbered = all(isinstance(label, int) for label in index.labels)
    return np.array(index.labels, dtype=int if numbered else str)


def _free(name: str, taken: Collection[str], suffix: str = "_") -> str:
    if name in taken and suffix == "_":
        warn(f"'{name}' is a coordinate of the result, so the model's {name} is called '{name}_' there")
    while name in taken:
        name += suffix
    return name
