"""A forecast in the terminal."""

from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import time_text
from kermack.views.terminal.console import heading, say, table
from kermack.views.text.numbers import quantity

if TYPE_CHECKING:
    import xarray as xr

    from kermack.inference.result import Fit


def print_forecast(fit: "Fit", ahead: "xr.Dataset", changed: "xr.Dataset | None") -> None:
    say(fit.model.title, "bold")
    say()
    say(
        f"Quantiles of what will be reported, from {ahead.attrs['draws']:,} draws with seed "
        f"{ahead.attrs['seed']}."
    )
    moments = {"Time": [time_text(x) for x in ahead["time"].values.tolist()]}
    if "date" in ahead.coords:
        dates = np.datetime_as_string(ahead["date"].values, "m").tolist()
        moments["Date"] = [x.removesuffix("T00:00").replace("T", " ") for x in dates]
    headers = [*moments, *(f"{100 * x:g}%" for x in ahead["quantile"].values)]
    for name in fit.model.structure.observations:
        for title, result in ((name, ahead), (f"{name}, in the scenario", changed)):
            if result is not None and name in result:
                columns = [*moments.values(), *(list(map(quantity, x)) for x in result[name].values.tolist())]
                heading(title)
                table(headers, zip(*columns, strict=True))
