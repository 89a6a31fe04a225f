"""A result is an ordinary Dataset."""

import contextlib

import numpy as np
import xarray as xr
from support import TWO_GROUPS

import kermack


def test_a_result_is_the_dataset_that_xarray_itself_would_build():
    model = kermack.parse(TWO_GROUPS).with_values(I=5)
    result = kermack.simulate(model, [0, 2], method="ssa", runs=3, seed=1, stop="I[child] == 0")
    coordinates = {"time": [0.0, 2.0], "run": [0, 1, 2], "age": ["child", "adult"]}
    expected = xr.Dataset(
        {name: (x.dims, np.array(x), x.attrs) for name, x in result.data_vars.items()},
        coordinates | {"stop_time": ("run", np.array(result.stop_time))},
        result.attrs,
    )
    xr.testing.assert_identical(result, expected)
    for name in coordinates:
        assert result[name].dtype == expected[name].dtype
        assert result.indexes[name].dtype == expected.indexes[name].dtype
    assert result.S.sel(age="adult", time=0, run=2) == 3000


def test_results_with_the_same_times_share_nothing_that_can_be_changed():
    model = kermack.parse("time days\ncompartments I = 100\nI -> @ 0.1 * I")
    first = kermack.simulate(model, [0, 1, 2])
    first.indexes["time"].name = "day"
    first.time.attrs["time_unit"] = "weeks"
    with contextlib.suppress(ValueError):
        first.time.values[1] = 7
    second = kermack.simulate(model, [0, 1, 2])
    assert second.to_dataframe().index.name == second.indexes["time"].name == "time"
    assert second.time.values.tolist() == [0, 1, 2]
    assert second.time.attrs == {"time_unit": "days"}
    xr.testing._assert_internal_invariants(second, check_default_indexes=True)
