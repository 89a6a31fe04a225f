"""Datasets as NetCDF files."""

import io
import json
import os
from typing import TYPE_CHECKING

from kermack.errors import KermackError

if TYPE_CHECKING:
    import xarray as xr

#: The attribute that maps each name as stored to the name that it stands for.
_RENAMED = "original_names"


def to_netcdf(result: "xr.Dataset") -> memoryview:
    """The file's bytes. They are made in memory, because HDF5 crashes the process when a write fails."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    names = dict.fromkeys([*result.variables, *result.dims])
    stored: dict[str, str] = {}
    for name in (x for x in names if isinstance(x, str) and "/" in x):
        # HDF5 reads a slash as the end of a group's name. This is the division slash, which looks the same.
        free = name.replace("/", "\u2215")
        while free in names or free in stored:
            free += "_"
        stored[free] = name
    if stored:
        result = result.rename({name: free for free, name in stored.items()})
        result = result.assign_attrs({_RENAMED: json.dumps(stored, ensure_ascii=False)})
    buffer = io.BytesIO()
    try:
        with h5netcdf.File(buffer, "w", decode_vlen_strings=True) as file:
            result.dump_to_store(H5NetCDFStore(file, mode="w"))
    except (TypeError, ValueError) as error:
        raise KermackError(f"NetCDF cannot hold this result: {error}") from None
    return buffer.getbuffer()


def load_result(path: str | os.PathLike[str]) -> "xr.Dataset":
    """Read a result that was saved as .nc.

    Args:
        path: The file.

    Returns:
        The Dataset, with every name and attribute as it was before `save`.

    Examples:
        >>> run = kermack.simulate(kermack.load("sir"), [0, 10])
        >>> kermack.save(run, "run.nc")
        >>> kermack.load_result("run.nc").identical(run)
        True
    """
    import xarray as xr

    if not isinstance(path, str | os.PathLike):
        raise KermackError(f"load_result takes a path, not {path!r:.60}")
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            result = xr.load_dataset(file, engine="h5netcdf")
        return result.rename(json.loads(result.attrs.pop(_RENAMED, "{}")))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or "it is not a .nc result, or is damaged"
        raise KermackError(f"cannot read {path}: {reason}") from None
