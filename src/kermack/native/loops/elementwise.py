"""A kernel of formulas, applied to every column of a table."""

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import driver, run_kernel


@driver
def evaluate_columns(
    table: Array, inputs: Integers, kernel: int, work: Array, results: int, time: float, values: Array
) -> None:
    """Fill `values`, over (formula, column). Each input of the kernel is one row of the table, less another
    unless that is -1. Time follows."""
    count, width = table.shape[1], work.shape[1]
    for lane in range(width):
        work[len(inputs), lane] = time
    for first in range(0, count, width):
        lanes = min(width, count - first)
        for i in range(len(inputs)):
            given, less, row = table[inputs[i, 0], first:], table[max(inputs[i, 1], 0), first:], work[i]
            for lane in range(lanes):
                row[lane] = given[lane]
            for lane in range(lanes if inputs[i, 1] >= 0 else 0):
                row[lane] -= less[lane]
        run_kernel(kernel, work, 0)
        for k in range(len(values)):
            found, row = values[k, first:], work[results + k]
            for lane in range(lanes):
                found[lane] = row[lane]
