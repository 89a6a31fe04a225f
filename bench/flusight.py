"""A season of FluSight forecasts from the catalogue's `flu-admissions`.

usage: flusight.py FOLDER OUT.csv

FOLDER holds vintages.csv and locations.csv. A forecast is made from every `as_of` in it.
"""

import sys
import time
from pathlib import Path

import kermack


def main(folder: Path, output: str) -> None:
    began = time.perf_counter()
    record = kermack.backtest(
        kermack.load("flu-admissions"),
        folder / "vintages.csv",
        values=folder / "locations.csv",
        horizons=4,
        window=8,
        nowcast=True,
        target="wk inc flu hosp",
        paths=10_000,
        seed=1,
    )
    kermack.save(record.forecasts, output)
    print(f"{record.count:,} forecasts in {time.perf_counter() - began:.0f} s", *record.failures, sep="\n")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2])
