"""Running a program: a list of kernels, each with the address of its record."""

from typing import NamedTuple

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import driver, helper, run_kernel


class Calls(NamedTuple):
    #: Over (call, kernel or record).
    table: Integers
    #: Over (row, lane). Lanes are independent, and give the same bits at any width.
    work: Array
    #: The row of each input. After a run, the next row holds the derivative of the total by it.
    inputs: Integers
    total: int


@helper
def run_calls(calls: Calls) -> bool:
    """False if the tape of steps is full. The run must then be repeated with more room."""
    done = 0
    while done < len(calls.table) and not run_kernel(calls.table[done, 0], calls.work, calls.table[done, 1]):
        done += 1
    return done == len(calls.table)


@driver
def run_for_each(calls: Calls, points: Array, rows: Integers, results: Array) -> bool:
    """For each point, what these rows hold after a run."""
    work, width = calls.work, calls.work.shape[1]
    for first in range(0, len(points), width):
        lanes = min(width, len(points) - first)
        for lane in range(width):
            for i in range(len(calls.inputs)):
                work[calls.inputs[i], lane] = points[first + min(lane, lanes - 1), i]
        if not run_calls(calls):
            return False
        for lane in range(lanes):
            for i in range(len(rows)):
                results[first + lane, i] = work[rows[i], lane]
    return True
