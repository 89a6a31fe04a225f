"""Which sets of values a sweep tries: a grid, a sample of ranges, or the rows of a table.

For the Latin hypercube, see McKay, Beckman and Conover (1979), "A comparison of three methods for selecting
values of input variables in the analysis of output from a computer code".
"""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, unknown, warn
from kermack.model.model import Model
from kermack.model.settings import settable_name
from kermack.validation import finite_number, flat_numbers, whole_number

if TYPE_CHECKING:
    import xarray as xr

MOST_SETS = 50_000_000
_RESERVED = ("time", "run", "set", "statistic", "failure", "warning", "R0", "R1", "R2", "growth_rate")


@dataclass(frozen=True)
class Design:
    #: What the result calls each swept name, and the elements that it sets.
    names: dict[str, tuple[str, ...]]
    #: Over (set, name).
    table: Array
    #: A grid's values for each name; None for a list of sets.
    axes: tuple[Array, ...] | None = None

    def __len__(self) -> int:
        return len(self.table)

    @property
    def elements(self) -> list[str]:
        return [element for elements in self.names.values() for element in elements]

    @cached_property
    def matrix(self) -> Array:
        """Over (set, element)."""
        sizes = [len(elements) for elements in self.names.values()]
        return self.table if set(sizes) == {1} else np.repeat(self.table, sizes, axis=1)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self),) if self.axes is None else tuple(map(len, self.axes))

    @property
    def coordinates(self) -> dict[str, Any]:
        axes = (
            {"set": np.arange(len(self))}
            if self.axes is None
            else dict(zip(self.names, self.axes, strict=True))
        )
        return {name: (name, values, {"kind": "swept"}) for name, values in axes.items()}

    def labelled(self, result: "xr.Dataset") -> "xr.Dataset":
        """For a list of sets, the values of each as coordinates."""
        if self.axes is not None:
            return result
        return result.assign_coords(
            {name: ("set", column) for name, column in zip(self.names, self.table.T, strict=True)}
        )


def swept_names(model: Model, names: Sequence[object]) -> dict[str, tuple[str, ...]]:
    """A starting value is called `I_start`, as `I` is the state itself."""
    structure, found = model.structure, dict[str, tuple[str, ...]]()
    for name in (settable_name(structure, x) for x in names):
        base, bracket, rest = name.partition("[")
        suffix = (
            "_start" if structure.families[base].kind != "parameter" else ("_" if name in _RESERVED else "")
        )
        elements = structure.elements(name) if name in structure.families else (name,)
        if any(x in others for others in found.values() for x in elements):
            raise KermackError(f"{name} is swept twice")
        found[base + suffix + bracket + rest] = elements
    if not found:
        raise KermackError("a sweep needs at least one name with its values")
    return found


def quantile_function(name: object, spread: Any) -> Any:
    """From (low, high), (low, high, "log") or a SciPy distribution: the function from shares to values."""
    if hasattr(spread, "ppf") or hasattr(spread, "icdf"):
        return getattr(spread, "ppf", None) or spread.icdf
    if (
        not isinstance(spread, Sequence | np.ndarray)
        or len(spread) < 2
        or list(spread[2:]) not in ([], ["log"])
    ):
        raise KermackError(
            f"the range of {name} is (low, high), (low, high, 'log') or a distribution, not {spread!r:.60}"
        )
    low, high = (finite_number(f"each end of the range of {name}", x) for x in spread[:2])
    if not low < high or (len(spread) == 3 and low <= 0):
        raise KermackError(
            f"the range of {name} must run from low to high, and be positive if it is logarithmic"
        )
    return (
        (lambda shares: low * (high / low) ** shares)
        if len(spread) == 3
        else (lambda shares: low + (high - low) * shares)
    )


def _sampled(ranges: Mapping[Any, Any], kind: str, samples: int, seed: int) -> Array:
    from scipy.stats import qmc

    functions, random = [quantile_function(*item) for item in ranges.items()], np.random.default_rng(seed)
    if kind == "sobol" and samples & (samples - 1):
        warn(
            "a Sobol sample is balanced only if its size is a power of two, such as "
            f"{1 << samples.bit_length()}"
        )
    shares = (
        qmc.Sobol(len(ranges), seed=random).random_base2(math.ceil(math.log2(samples)))[:samples]
        if kind == "sobol"
        else qmc.LatinHypercube(len(ranges), seed=random).random(samples)
    )
    return np.column_stack([function(column) for function, column in zip(functions, shares.T, strict=True)])


def _is_remark(model: Model, title: object, numeric: bool) -> bool:
    """A column of text, such as the names of scenarios, is left out. One with a misspelt title is not."""
    if numeric or str(title).partition("[")[0].strip() in model.structure.families:
        return False
    warn(f"the column {title} holds no numbers and names nothing in the model, so it is left out")
    return True


def _columns(model: Model, path: str | os.PathLike[str]) -> dict[str, list[float]]:
    from kermack.formats.cells import read_cells

    cells = read_cells(Path(path))
    columns = {}
    for title, *column in zip(*cells.rows, strict=True):
        numbers = [cells.number(text) for text in column]
        if column and _is_remark(model, title, any(x is not None for x in numbers)):
            continue
        if None in numbers:
            raise KermackError(
                f"{path}: row {numbers.index(None) + 1} of {title} is {column[numbers.index(None)]!r}, "
                "not a number"
            )
        if title in columns:
            raise KermackError(f"{path} has two columns called {title}")
        columns[title] = [x for x in numbers if x is not None]
    return columns


def design_of(model: Model, values: Any, kind: str | None, samples: int | None, seed: int) -> Design:
    if isinstance(values, str | os.PathLike):
        values, kind = _columns(model, values), kind or "table"
    elif hasattr(values, "columns"):
        from pandas import to_numeric

        numeric = {
            title: to_numeric(column, errors="coerce").notna().any() for title, column in values.items()
        }
        values = {
            x: column
            for x, column in values.items()
            if not (len(column) and _is_remark(model, x, numeric[x]))
        }
        kind = kind or "table"
    if not isinstance(values, Mapping):
        raise KermackError(
            f"a sweep takes names with their values, a DataFrame or a table's path, not {values!r:.60}"
        )
    kind, names = kind or ("grid" if samples is None else "latin"), swept_names(model, list(values))
    if kind not in ("grid", "table", "latin", "sobol"):
        raise unknown("design", kind, ["grid", "latin", "sobol", "table"])
    if (samples is None) != (kind in ("grid", "table")):
        raise KermackError("samples is the size of a 'latin' or 'sobol' design, and those need it")
    if samples is not None:
        return Design(names, _sampled(values, kind, whole_number("samples", samples, most=MOST_SETS), seed))
    axes = tuple(flat_numbers(f"the values of {name}", x) for name, x in values.items())
    if kind == "table":
        if len(set(map(len, axes))) > 1:
            raise KermackError("the columns of a table of sets must be equally long")
        return Design(names, np.column_stack(axes))
    if math.prod(map(len, axes)) > MOST_SETS:
        raise KermackError(
            f"this grid has {math.prod(map(len, axes)):,} points, and the limit is {MOST_SETS:,}. Sample "
            "it, with design='sobol'."
        )
    return Design(names, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes)), axes)


def marks_of(design: Design, failures: Sequence[str], warnings: Sequence[str]) -> dict[str, Any]:
    """The coordinates that give each set's reason for failing and its warning. Says how many have one."""
    marks = {}
    for name, messages, what in (
        ("failure", failures, "lack a result, which is NaN"),
        ("warning", warnings, "gave a warning"),
    ):
        marks[name] = tuple(design.coordinates), np.array(messages, dtype=object).reshape(design.shape)
        if rows := [k for k, message in enumerate(messages) if message]:
            where = ", ".join(
                f"{x} = {value:g}" for x, value in zip(design.names, design.table[rows[0]], strict=True)
            )
            warn(
                f"{len(rows):,} of {len(design):,} sets {what}; '{name}' says why. The first, at {where}: "
                f"{messages[rows[0]]}"
            )
    return marks
