"""The diagonal of the Jacobian, in time that follows the size of a sparse model and not its square.

States that do not appear in each other's equations can be nudged together.

Curtis, Powell and Reid (1974), "On the estimation of sparse Jacobian matrices".
"""

import functools
import operator

import numpy as np

from kermack.arrays import Array, Integers
from kermack.model.expressions.expression import Expr, fold, substitute, symbol
from kermack.native.interpreter.tape import Tape
from kermack.simulation.system import System, jacobian_blocks

_MOST_GROUPS = 128


def jacobian_diagonal(system: System, inputs: Array) -> Array:
    """The inputs are those of `System.tape`."""
    size = len(system.states)
    grouped = system.structure.derived(("nudged", system.states), lambda: _nudged(system))
    if grouped is None:
        return np.concatenate(
            [
                np.zeros(0),
                *(
                    np.diag(block[columns])
                    for columns, block in jacobian_blocks(system.tape, inputs, len(system.states))
                ),
            ]
        )
    tape, groups = grouped
    nudges = np.zeros(groups.max() + 1)
    slopes = tape.expansion(np.append(inputs, nudges), len(inputs) + np.arange(len(nudges)))
    return slopes[np.arange(size), 1 + groups]


def _nudged(system: System) -> tuple[Tape, Integers] | None:
    """The equations with a nudge added to each group of states, and each state's group. None if the model is
    too small or too dense to gain."""
    if len(system.states) <= _MOST_GROUPS:
        return None
    states = [*map(symbol, system.states)]

    def union(_: Expr, args: list[int]) -> int:
        return functools.reduce(operator.or_, args, 0)

    # Sets of states are the bits of whole numbers.
    members, used, groups = [0] * _MOST_GROUPS, [0] * _MOST_GROUPS, []
    for i, uses in enumerate(fold(system.equations, union, {x: 1 << i for i, x in enumerate(states)})):
        group = next((k for k in range(_MOST_GROUPS) if not (uses & members[k] or used[k] >> i & 1)), None)
        if group is None:
            return None
        members[group], used[group] = members[group] | 1 << i, used[group] | uses
        groups.append(group)
    nudges = [f"#nudge{k}" for k in range(max(groups) + 1)]
    equations = substitute(
        system.equations, {x: x + symbol(nudges[k]) for x, k in zip(states, groups, strict=True)}
    )
    structure = system.structure
    return Tape(
        [*system.states, "t", *structure.parameters, *structure.lagged, *nudges], equations
    ), np.array(groups)
