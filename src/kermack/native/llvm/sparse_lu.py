"""Gaussian elimination laid out for one pattern of non-zeros, with the pivots on the diagonal.

No rows are exchanged, so every lane does the same work. That suits I - c J: for small c it is near the
identity, and a step in which a pivot nears 0 is rejected and taken again with a smaller one.
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence

from kermack.native.llvm.builder import Builder, Row

#: Up to this many operations are written out; more are run from a table.
_MOST_UNROLLED = 150


class TooDenseError(Exception):
    pass


class SparseLU:
    """Entry k of the matrix is in the row `first + k`: the diagonal, then the `pattern`, then what fills
    in."""

    def __init__(self, size: int, pattern: Iterable[tuple[int, int]], most_operations: int) -> None:
        self.places = {(i, i): i for i in range(size)}
        right, below = [set[int]() for _ in range(size)], [set[int]() for _ in range(size)]

        def place(i: int, j: int) -> int:
            if (i, j) not in self.places:
                self.places[i, j] = len(self.places)
                right[i].add(j)
                below[j].add(i)
            return self.places[i, j]

        for i, j in pattern:
            place(i, j)
        #: Each is (target, left, right, pivot): the target loses left * right / pivot.
        self._updates: list[tuple[int, int, int, int]] = []
        #: Each is (i, entry, j): x[i] loses entry * x[j] / pivot j.
        self._forwards: list[tuple[int, int, int]] = []
        above: list[list[tuple[int, int, int]]] = [[] for _ in range(size)]
        # The pivot that fills in least comes first, as in Markowitz (1957), "The elimination form of the
        # inverse and its application to linear programming".
        waiting, order = sorted((len(right[k]) * len(below[k]), k) for k in range(size)), dict[int, None]()
        while waiting:
            cost, k = heapq.heappop(waiting)
            if k in order or cost != len(right[k]) * len(below[k]):
                continue
            if len(self._updates) + cost > most_operations:
                raise TooDenseError
            order[k] = None
            for i in sorted(below[k]):
                right[i].remove(k)
                self._forwards.append((i, place(i, k), k))
                self._updates += [(place(i, j), place(i, k), place(k, j), k) for j in sorted(right[k])]
            for j in right[k]:
                below[j].remove(k)
                above[j].append((k, place(k, j), j))
            for i in right[k] | below[k]:
                heapq.heappush(waiting, (len(right[i]) * len(below[i]), i))
        self._backwards = [x for k in reversed(order) for x in above[k]]
        self.size = size
        #: Of one factorisation, and of one solution.
        self.operations = len(self._updates) + size, 2 * len(self.places)

    def factorise(self, b: Builder, first: int) -> None:
        """Each pivot is replaced by its reciprocal, and each other entry is divided by minus that of its
        column."""
        if self.operations[0] <= _MOST_UNROLLED:
            inverses = {}
            for target, left, right, pivot in self._updates:
                if pivot not in inverses:
                    inverses[pivot] = b.value(-1.0) / b.load(first + pivot)
                factor = b.load(first + left) * inverses[pivot]
                b.store(first + target, b.multiply_add(factor, b.load(first + right), b.load(first + target)))
        else:
            for rows in each_record(b, self._updates, [first] * 4):
                old, one, other, divisor = map(b.load, rows)
                b.store(rows[0], old - one * other / divisor)
        for (row,) in each_record(b, [(k,) for k in range(self.size)], [first]):
            b.store(row, b.value(1.0) / b.load(row))
        for entry, row in each_record(
            b, [(x[1], x[2]) for x in (*self._forwards, *self._backwards)], [first] * 2
        ):
            b.store(entry, -b.load(entry) * b.load(row))

    def solve(self, b: Builder, first: int, vector: int, *, transposed: bool = False) -> None:
        """In place, on the rows from `vector`. For the transposed matrix, all is done the other way round."""
        if transposed:
            self._divide(b, first, vector)
        steps = [*self._forwards, *self._backwards]
        steps = [x[::-1] for x in reversed(steps)] if transposed else steps
        for i, entry, j in each_record(b, steps, [vector, first, vector]):
            b.store(i, b.multiply_add(b.load(entry), b.load(j), b.load(i)))
        if not transposed:
            self._divide(b, first, vector)

    def _divide(self, b: Builder, first: int, vector: int) -> None:
        for i, pivot in each_record(b, [(k, k) for k in range(self.size)], [vector, first]):
            b.store(i, b.load(i) * b.load(pivot))


def each_record(
    b: Builder, records: Sequence[Sequence[int]], offsets: Sequence[int]
) -> Iterator[Sequence[int | Row]]:
    """The rows of each record: written out if they are few, or else in a loop over a table."""
    rows = [[x + y for x, y in zip(record, offsets, strict=True)] for record in records]
    if len(rows) <= _MOST_UNROLLED // 3:
        yield from rows
    else:
        table = b.table(rows)
        with b.loop(len(rows)) as loop:
            yield b.record(table, loop.row, len(offsets))
