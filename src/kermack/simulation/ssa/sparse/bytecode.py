"""Pieces as the arrays of a network, in which those that are alike but for their place are written once."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kermack.arrays import Integers
from kermack.errors import KermackError
from kermack.native.llvm.compiler import work_array
from kermack.simulation.ssa.sparse.dependency_graph import (
    HUB,
    LOOSE,
    MAKER,
    NUMBERS,
    OPERATION,
    RANGED,
    RATE,
    REGISTER,
    RELATIVE,
    SHIFT,
    Network,
    Packed,
)
from kermack.simulation.ssa.sparse.trees import roster, sum_tree

#: A register that more pieces read than this is taken to be common to all places.
_MOST_LOCAL_READERS = 32


class Piece(NamedTuple):
    depth: int
    loose: bool
    #: The instructions and the ending.
    words: list[int]
    #: The registers whose changes it follows; None if it is worked out on demand.
    follows: list[int] | None


def shared(records: Iterable[tuple[int, ...]]) -> tuple[Packed, Integers]:
    """Where each record begins in an array that holds every different one once; and that array."""
    places, starts, words = dict[tuple[int, ...], int](), [], list[int]()
    for record in records:
        if record not in places:
            places[record] = len(words)
            words += record
        starts.append(places[record])
    return np.array(starts, dtype=np.uint32), np.array(words, dtype=np.int64)


def _code(pieces: Sequence[Piece], spares: range) -> tuple[Packed, Integers]:
    read = np.array([word >> SHIFT for piece in pieces for word in piece.words[:-1]])
    common = {*np.flatnonzero(np.bincount(read) > _MOST_LOCAL_READERS).tolist(), *spares}

    def record(number: int, piece: Piece) -> tuple[int, ...]:
        words = (
            word
            if word >> SHIFT in common and word & OPERATION < REGISTER
            else word - (number << SHIFT) | RELATIVE
            for word in piece.words
        )
        return piece.depth << 1 | LOOSE * piece.loose, *words

    return shared(map(record, range(len(pieces)), pieces))


class Packing:
    """Pieces are numbered shape by shape, so that from place to place they move in step with what they
    read."""

    def __init__(
        self, pieces: Sequence[Piece], roots: Sequence[int], registers: list[float], time: int, spares: range
    ) -> None:
        if max(len(registers), len(pieces)) > NUMBERS:
            raise KermackError("the model is too large for method 'ssa'. Use method 'tau' or 'ode'.")
        shapes = defaultdict(list)
        for k, piece in enumerate(pieces):
            shapes[tuple(word & (OPERATION | RANGED) for word in piece.words)].append(k)
        order = [k for alike in shapes.values() for k in alike]
        pieces, users, hubs = [pieces[k] for k in order], defaultdict(list), []
        self._roots, self._registers = np.argsort(order).astype(np.uint32)[list(roots)], np.array(registers)
        for number, piece in enumerate(pieces):
            ending, target = piece.words[-1] & OPERATION, piece.words[-1] >> SHIFT
            for register in piece.follows or ():
                users[register].append(number - register)
            if ending == HUB:
                hubs.append((target, number))
            if ending == HUB or (ending < RATE and (piece.loose or piece.follows is None)):
                self._registers[target + MAKER] = number
        #: Whether a piece follows the time.
        self.timed, self._time = time in users, time
        #: The register and the piece of each hub; the pieces that are kept up to date, and how many are
        #: loose.
        self.hubs = np.array(hubs, dtype=np.int64).reshape(-1, 2)
        self.followers = np.flatnonzero([piece.follows is not None for piece in pieces]).astype(np.uint32)
        self.loose = sum(piece.loose and piece.follows is not None for piece in pieces)
        self._pieces, code = _code(pieces, spares)
        self._user_starts, lists = shared((len(users[r]), *users[r]) for r in range(len(registers)))
        self._code, self._users = code.astype(np.uint32), lists.astype(np.uint32)
        # A list has one place to spare.
        self._lists = np.append(0, (np.bincount([x.depth for x in pieces]) + 1).cumsum()).astype(np.uint32)

    def network(self, flows: int) -> Network:
        """Each thread needs its own."""
        registers, roots = work_array(len(self._registers), 1).ravel(), len(self._roots)
        registers[:] = self._registers
        return Network(
            pieces=2 * self._pieces,
            code=self._code,
            registers=registers,
            time=self._time,
            user_starts=self._user_starts,
            users=self._users,
            lists=self._lists,
            ends=np.pad(self._lists, (0, 16)),
            waiting=np.zeros(self._lists[-1], np.uint32),
            roots=self._roots,
            ranges=np.full((roots, 2), np.inf),
            sums=sum_tree(flows),
            doubts=roster(roots),
            conditions=roster(roots),
            counts=np.zeros(16, dtype=np.int64),
        )
