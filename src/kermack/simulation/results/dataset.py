"""Results as labelled xarray Datasets."""

import functools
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

_LARGEST_SHARED = 10_000
_as_json = json.JSONEncoder(ensure_ascii=False).encode


def provenance(model: Model) -> dict[str, Any]:
    """What is needed to make the model again: `parse(model).with_values(json.loads(values))`."""
    return {
        "title": model.title,
        "model": model.text,
        "values": _as_json(model.parameters | model.start),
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
    coordinates, variables, sizes = dict(coordinates), {}, dict[Any, int]()
    for output, array in zip(outputs, arrays, strict=True):
        own: list[str] = []
        for index in output.indices:
            own.append(_free(_free(index.name, reserved), [*own, *(x.name for x in outputs)], "_2"))
            coordinates[own[-1]] = _labels(index)
        if own:
            shape = (*array.shape[1:], *(len(index.labels) for index in output.indices))
            values = array.transpose(*range(1, array.ndim), 0).reshape(shape)
        else:
            values = array[0, ...]
        attributes = {"kind": output.kind}
        if output.description:
            attributes["long_name"] = output.description
        name = _free(output.name, reserved)
        variables[name] = xr.Variable((*dimensions, *own), values, attributes, fastpath=True)
        if own or not sizes:
            sizes.update(zip((*dimensions, *own), values.shape, strict=True))
    return _assembled(variables, sizes, coordinates)


def _assembled(variables: dict[Any, Any], sizes: dict[Any, int], given: dict[str, Any]) -> "xr.Dataset":
    """Coordinates are given as arrays, or as tuples of dimensions, an array and perhaps attributes.

    The parts fit by construction, and xarray's alignment of them would take longer than a small solve. It
    would also check each array for being one of Dask's. Where Dask is installed, that imports it, which takes
    a second.
    """
    import xarray as xr

    coordinates: dict[Any, Any] = {}
    indexes: dict[Any, Any] = {}
    for name, entry in given.items():
        dimension, values, attributes = (
            (*entry, None)[:3] if isinstance(entry, tuple) else (name, entry, None)
        )
        array = np.asarray(values)
        if dimension in (name, (name,), [name]):
            index, data = _indexed(name, array)
            indexes[name] = xr.indexes.PandasIndex(index.view(), name, array.dtype, fastpath=True)
            coordinates[name] = xr.IndexVariable((name,), data, attributes, fastpath=True)  # type: ignore[no-untyped-call]
        else:
            coordinates[name] = xr.Variable(dimension, array, attributes, fastpath=True)
        for own, size in zip(coordinates[name].dims, array.shape, strict=True):
            if sizes.setdefault(own, size) != size:
                raise ValueError(f"'{name}' has {size} values along '{own}', which has {sizes[own]}")
    direct = getattr(xr.Dataset, "_construct_direct", None)  # private, so it may go
    if direct is None:
        return xr.Dataset(variables, xr.Coordinates(coordinates, indexes))
    return direct(variables | coordinates, set(coordinates), sizes, indexes=indexes)  # type: ignore[no-any-return]


def _indexed(name: str, array: Array) -> tuple[Any, Any]:
    """A pandas index, and the data of its coordinate. Making them takes a fifth of a small solve, so results
    with the same times share them, if pandas lets nobody write to them."""
    if array.dtype.kind in "if" and array.size <= _LARGEST_SHARED and _read_only_indexes():
        return _shared_index(name, array.dtype, array.tobytes())
    return _new_index(name, array)


def _new_index(name: str, array: Array) -> tuple[Any, Any]:
    import pandas as pd
    from xarray.indexes import PandasIndex

    index = PandasIndex(pd.Index(array, name=name), name, array.dtype)
    return index.index, index.create_variables()[name]._data


@functools.lru_cache(maxsize=16)
def _shared_index(name: str, dtype: np.dtype[Any], content: bytes) -> tuple[Any, Any]:
    return _new_index(name, np.frombuffer(content, dtype))


@functools.cache
def _read_only_indexes() -> bool:
    return not np.asarray(_new_index("time", np.zeros(1))[1]).flags.writeable


def _labels(index: Index) -> Any:
    numbered = all(isinstance(label, int) for label in index.labels)
    return np.array(index.labels, dtype=int if numbered else str)


def _free(name: str, taken: Collection[str], suffix: str = "_") -> str:
    if name in taken and suffix == "_":
        warn(f"'{name}' is a coordinate of the result, so the model's {name} is called '{name}_' there")
    while name in taken:
        name += suffix
    return name
