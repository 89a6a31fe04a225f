"""The memory that a summary of very many runs takes."""

import subprocess
import sys
from collections.abc import Iterator

from timing import Row

_SCRIPT = """
import resource, time, numpy, kermack
model, began = kermack.load("sir").with_values(S=29), time.perf_counter()
kermack.simulate(model, numpy.linspace(0, 160, 11), method="ssa", runs=10_000_000, seed=1, summary=True)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter() - began)
"""


def summary() -> Iterator[Row]:
    # A child starts with its parent's high-water mark, so a small process stands between.
    relay = "import subprocess, sys; subprocess.run([sys.executable, '-c', sys.argv[1]], check=True)"
    size, seconds = map(float, subprocess.check_output([sys.executable, "-c", relay, _SCRIPT]).split())
    megabytes = size / (1e6 if sys.platform == "darwin" else 1e3)
    yield Row("summary of ten million runs, whole process", "MB", megabytes)
    yield Row("the same, on all cores", "s", seconds)
