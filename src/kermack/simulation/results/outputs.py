"""Which quantities a result holds, and their values from the recorded states."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, unknown
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import Expr, names_in, symbol, total
from kermack.model.settings import match_name
from kermack.model.structure import Family, Index, Structure, element_name
from kermack.native.kernels.rates import rate_kernel
from kermack.native.llvm.compiler import work_array
from kermack.native.llvm.rolled_loops import is_large
from kermack.simulation.system import counter_name

# Formulas are worked out this many values at a time, so their intermediate results stay small.
_CHUNK = 30_000
_MOST_VALUES = 10_000_000
_WIDTH = 8


@dataclass(frozen=True)
class Output:
    """One variable of a result: a formula for each element, or None where a loop left it undefined."""

    name: str
    kind: str
    indices: tuple[Index, ...]
    formulas: tuple[Expr | None, ...]
    description: str


class Outputs:
    """The variables asked for by `outputs=` and `flows=`."""

    def __init__(self, structure: Structure, names: Sequence[str] | None, flows: bool) -> None:
        self._structure = structure
        self._places: dict[tuple[str, ...], list[slice | list[list[int]]]] = {}
        self._recorded: dict[tuple[str, ...], tuple[tuple[str, ...], Integers]] = {}
        self._rates: dict[str, list[Expr]] = {}
        for flow, rate in zip(structure.flows, structure.rates, strict=True):
            self._rates.setdefault(flow.label, []).append(rate)
        self._rates.pop("", None)
        self._scheduled = {flow.label for flow in structure.flows if flow.stay}
        if names is None:
            names = [
                x
                for kind in ("compartment", "variable", "let")
                for x, f in structure.families.items()
                if f.kind == kind
            ]
            assigned = (x.partition("[")[0] for x in structure.variables if x in structure.definitions)
            names += [
                x for x in assigned if x in structure.families and structure.families[x].kind == "parameter"
            ]
            names += [index.name for index in structure.environments]
        chosen = {output.name: output for output in map(self._named, dict.fromkeys(names))}
        for label, family in structure.flow_families.items() if flows else ():
            name = counter_name(label) if label in chosen else label
            chosen[name] = self._output(name, "count", family, family.elements)
        self.variables = list(chosen.values())
        #: The symbols that the variables are computed from.
        self.needs = set(
            names_in(*(x for output in self.variables for x in output.formulas if x is not None))
        )
        self.counted = tuple(label for label in self._rates if counter_name(label) in self.needs)
        self._summed = [
            k
            for k, output in enumerate(self.variables)
            if output.kind == "compartment" and any(x and x.op == "add" for x in output.formulas)
        ]
        self.size = sum(len(output.formulas) for output in self.variables)

    def _named(self, name: str) -> Output:
        structure = self._structure
        for index in (index for index in structure.environments if index.name == name):
            position = total(i * symbol(element_name(name, [label])) for i, label in enumerate(index.labels))
            return Output(
                name,
                "environment",
                (),
                (position,),
                ", ".join(f"{i} = {x}" for i, x in enumerate(index.labels)),
            )
        counted = name.startswith("total(") and name.endswith(")")
        places = [(structure.families, structure.definitions), (structure.flow_families, self._rates)]
        for families, elements in places[counted:]:
            wanted = name[len("total(") : -1] if counted else name
            if found := match_name(wanted, families) or match_name(wanted, elements):
                family = families[found.partition("[")[0]]
                kind = "count" if counted else "rate" if family.kind == "flow" else family.kind
                parts = family.elements if found == family.name else (found,)
                return self._output(counter_name(found) if counted else found, kind, family, parts)
        raise unknown("output", name, [*structure.families, *structure.flow_families])

    def _output(self, name: str, kind: str, family: Family, elements: Sequence[str]) -> Output:
        def formula(element: str) -> Expr | None:
            if family.kind != "flow":
                return (
                    self._structure.inline([symbol(element)])[0]
                    if element in self._structure.definitions
                    else None
                )
            if kind == "count" and element in self._rates:
                return symbol(counter_name(element))
            if element in self._scheduled:
                raise KermackError(
                    f"under this method {element} ends a fixed stay, and has "
                    f"no rate. Ask for total({element})."
                )
            return total(self._rates.get(element, ()))

        indices = family.indices if elements is family.elements else ()
        return Output(name, kind, indices, tuple(map(formula, elements)), family.description)

    def recorded_of(self, recordable: tuple[str, ...]) -> tuple[tuple[str, ...], Integers]:
        """The states that the variables need, and their positions. Nothing writes to these."""
        if recordable not in self._recorded:
            positions = np.flatnonzero([name in self.needs for name in recordable])
            self._recorded[recordable] = tuple(recordable[i] for i in positions.tolist()), positions
        return self._recorded[recordable]

    def _terms(self, states: tuple[str, ...]) -> list[slice | list[list[int]]]:
        """For each variable, the states that it is; or for each element, the states whose total it is, if
        any."""
        if states not in self._places:
            place = {symbol(name): i for i, name in enumerate(states)}

            def terms(x: Expr | None) -> list[int]:
                parts = () if x is None else x.args if x.op == "add" else (x,)
                return [place[part] for part in parts] if all(part in place for part in parts) else []

            def joined(rows: list[list[int]]) -> slice | list[list[int]]:
                first = rows[0][0] if rows and rows[0] else -1
                return (
                    slice(first, first + len(rows))
                    if rows and rows == [[first + k] for k in range(len(rows))]
                    else rows
                )

            self._places[states] = [joined([*map(terms, output.formulas)]) for output in self.variables]
        return self._places[states]

    def compute(
        self, constants: Mapping[str, Array | float], times: Array, states: Sequence[str], values: Array
    ) -> list[Array]:
        """Each variable over (element, run, time), from the states' `values` over (state, run, time).

        A constant may be an array over the runs.
        """
        results, pending = [], []
        for output, terms in zip(self.variables, self._terms(tuple(states)), strict=True):
            if isinstance(terms, slice):
                results.append(values[terms])  # a view: states are not copied
                continue
            results.append(np.empty((len(terms), *values.shape[1:])))
            for formula, places, row in zip(output.formulas, terms, results[-1], strict=True):
                if formula is None:
                    row.fill(np.nan)
                elif len(places) < 2:
                    pending.append((formula, row))
                else:
                    _add_up(values, places, row)
        runs = max(1, min(_CHUNK, _MOST_VALUES // (len(pending) + len(states) + 1)) // len(times))
        for first in range(0, values.shape[1] if pending else 0, runs):
            part = slice(first, first + runs)
            own = {x: y[part, None] for x in self.needs if isinstance(y := constants.get(x), np.ndarray)}
            known = {**constants, **own, "t": times, **dict(zip(states, values[:, part], strict=True))}
            for (_, row), value in zip(pending, self._evaluate([x for x, _ in pending], known), strict=True):
                row[part] = value
        for result in (results[k] for k in self._summed):
            # A sum of hidden parts can be negative by its rounding.
            result[(result < 0) & (result > -1e-6 * result.max(initial=0.0))] = 0.0
        return results

    def _evaluate(self, formulas: list[Expr], known: Mapping[str, Array | float]) -> Iterable[Array]:
        """NumPy would spend its time on calls if the formulas are many; then each lane takes a moment."""
        if not is_large(formulas):
            return evaluate_arrays(formulas, known)
        names = sorted(self.needs - {"t"})
        compiled = self._structure.derived(
            ("output kernel", tuple(names), tuple(formulas)), lambda: rate_kernel(names, formulas, _WIDTH)
        )
        at, work = compiled.rows, work_array(compiled.rows.size, _WIDTH)
        work[at.constants : at.results] = np.reshape(evaluate(compiled.constants, {}), (-1, 1))
        inputs = [known[name] for name in (*names, "t")]
        moving = np.flatnonzero([isinstance(x, np.ndarray) for x in inputs])
        work[: len(inputs), :] = [[0.0 if isinstance(x, np.ndarray) else x] for x in inputs]
        shape = np.broadcast_shapes(*{np.shape(inputs[i]) for i in moving})
        columns = np.empty((len(moving), *shape))
        for column, i in zip(columns, moving, strict=True):
            column[...] = inputs[i]
        columns = columns.reshape(len(moving), -1)
        results = np.empty((len(formulas), columns.shape[1]))
        for first in range(0, columns.shape[1], _WIDTH):
            part = columns[:, first : first + _WIDTH]
            work[moving, : part.shape[1]] = part
            compiled.kernel(work)
            results[:, first : first + _WIDTH] = work[
                at.results : at.results + len(formulas), : part.shape[1]
            ]
        return list(results.reshape(-1, *shape))


@np.errstate(all="ignore")
def _add_up(values: Array, places: list[int], total: Array) -> None:
    np.add(values[places[0]], values[places[1]], out=total)
    for place in places[2:]:
        np.add(total, values[place], out=total)


def checked_names(outputs: object) -> tuple[str, ...] | None:
    if outputs is None:
        return None
    names = tuple(outputs) if isinstance(outputs, Iterable) and not isinstance(outputs, str) else (outputs,)
    if not all(isinstance(name, str) for name in names):
        raise KermackError(f"outputs must be a list of names, not {outputs!r}")
    return tuple(map(str, names))
