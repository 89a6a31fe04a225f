"""The start of a run in whole numbers."""

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, listing
from kermack.model.transforms.stays import visible
from kermack.native.kernels.gillespie_direct import LARGEST_COUNT
from kermack.simulation.request import Request
from kermack.simulation.runtime.protocol import STREAM_STRIDE, Batch
from kermack.validation import check_memory


def _offsets(request: Request, sets: int) -> Array:
    """A uniform number for each run, from its seed and its number alone. It is SplitMix64, keyed apart from
    the run's own stream."""
    numbers = np.arange(request.runs, dtype=np.uint64) // np.uint64(sets) + np.uint64(request.first_run)
    z = numbers * np.uint64(STREAM_STRIDE)
    z += np.random.SeedSequence([request.seed, 1]).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    # Clear of 0 and 1, where the rounding error of a whole total would change it.
    return (z / 2.0**64).clip(1e-6, 1 - 1e-6)


def with_whole_starts(request: Request, batch: Batch) -> Batch:
    """The request's `rounded` counts are rounded in each run as in each particle of a filter: systematically,
    which is unbiased and keeps a whole total. In the rest, only the error of a formula such as 0.07 * 100 is
    forgiven."""
    names = request.model.compartments
    counts = batch.starts[:, : len(names)]
    whole = np.round(counts)
    fractional = abs(counts - whole) > 1e-12 * whole
    if refused := [
        k for k in np.flatnonzero(fractional.any(axis=0)) if visible(names[k]) not in request.rounded
    ]:
        shown = listing(
            [f"{visible(names[k])} = {counts[fractional[:, k].argmax(), k].item()!r}" for k in refused]
        )
        raise KermackError(
            f"this method counts individuals, so starting values must be whole numbers, not {shown}. "
            "Round them, as in round(0.01 * N), or use method 'ode'."
        )
    if counts.max(initial=0) > LARGEST_COUNT / 2:
        name = visible(names[counts.argmax() % len(names)])
        raise KermackError(
            f"{name} = {counts.max():g} is past the limit of {LARGEST_COUNT / 2:.3g} for counts"
        )
    parts = np.where(fractional, counts % 1, 0.0)
    counts[:] = np.where(fractional, np.floor(counts), whole)
    if not fractional.any():
        return batch
    check_memory(
        float(request.runs) * batch.starts.shape[1], "Ask for fewer runs, or round the starting values."
    )
    rows, columns = np.arange(request.runs) % batch.sets, np.flatnonzero(fractional.any(axis=0))
    passed = np.floor(parts[:, columns].cumsum(axis=1)[rows] + _offsets(request, batch.sets)[:, None])
    starts = batch.starts[rows]
    starts[:, columns] += np.diff(passed, axis=1, prepend=0)
    return batch._replace(starts=starts)
