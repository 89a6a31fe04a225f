"""Names and formulas that are asked of a model, and their values from those of its states."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kermack.arrays import Array
from kermack.errors import time_text, warn
from kermack.inference.likelihood.measurement import observing
from kermack.inference.uses.formulas import read_formula, with_lets
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import Expr, names_in, symbol
from kermack.model.model import Model
from kermack.model.settings import match_name
from kermack.model.structure import Index, Structure
from kermack.simulation.preparation import prepared
from kermack.simulation.results.outputs import Output, Outputs
from kermack.theory.invasion.effective_reproduction import EffectiveReproduction, changing_names

EFFECTIVE = "R_effective"


def _is_declared(structure: Structure, name: str) -> bool:
    counted = re.fullmatch(r"(?:new|total)\((.*)\)", name)
    flows = [*structure.flow_families, *(x.label for x in structure.flows if x.label)]
    known = flows if counted else [*structure.families, *structure.definitions, *flows]
    return match_name(counted[1] if counted else name, known) is not None


def _declared(solved: Structure, name: str) -> Output:
    new = name.startswith("new(")
    (output,) = Outputs(solved, [f"total({name[4:]}" if new else name], False).variables
    if new:
        counters = tuple(x and symbol(x.name.replace("total(", "new(", 1)) for x in output.formulas)
        output = replace(output, formulas=counters)
    return replace(output, name=name)


def counting_times(times: Array, needs: set[str], start: float) -> Array:
    """The first count of `new` covers as long as the second does, which may take one more time."""
    since = max(start, 2 * times[0] - times[1]) if len(times) > 1 else start
    early = any(x.startswith("new(") for x in needs) and since < times[0] - 1e-12 * abs(times).max()
    return np.append(since, times) if early else times


class Quantities:
    """What is asked for, with a model that holds each formula as a let."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        self.names, lets = names, dict[str, Expr]()
        self.hidden: dict[str, tuple[tuple[Index, ...], list[str]]] = {}
        others = [x for x in names if not _is_declared(model.structure, x)]
        for text in (x for x in others if x != EFFECTIVE):
            model, indices, formulas = read_formula(model, text)
            self.hidden[text] = indices, [f"#formula{len(lets) + k}" for k in range(len(formulas))]
            lets |= dict(zip(self.hidden[text][1], formulas, strict=True))
        self.model, self.effective = with_lets(model, lets), EFFECTIVE in others


class Readout:
    """The quantities in the states that one method has."""

    def __init__(self, asked: Quantities, model: Model, method: str) -> None:
        """`model` is that of `asked`, perhaps with other values."""
        self.solved = solved = prepared(model if method == "ode" else observing(model), method).structure
        self._effective = EffectiveReproduction(model) if asked.effective else None
        self._states = changing_names(model.structure)
        hidden = asked.hidden | ({EFFECTIVE: ((), self._states)} if asked.effective else {})
        self._outputs = [
            Output(x, "formula", hidden[x][0], tuple(solved.inline(map(symbol, hidden[x][1]))), "")
            if x in hidden
            else _declared(solved, x)
            for x in asked.names
        ]
        self._defined = [[x for x in output.formulas if x is not None] for output in self._outputs]
        self.size = sum(map(len, self._defined))
        self.needs = {name for formulas in self._defined for name in names_in(*formulas)}

    def __call__(
        self, values: Mapping[str, Array | float], count: int, times: Array
    ) -> tuple[list[Output], list[Array]]:
        """Each quantity over (element, draw, time), from what it needs over (draw, time)."""
        outputs, arrays, values = list(self._outputs), [], {**values, "t": times}
        for k, (output, formulas) in enumerate(zip(self._outputs, self._defined, strict=True)):
            found, why = evaluate_arrays(formulas, values), ""
            places = [j for j, x in enumerate(output.formulas) if x is not None]
            if self._effective and output.name == EFFECTIVE:
                found = [self._effective({**values, **dict(zip(self._states, found, strict=True))})]
                outputs[k] = replace(output, formulas=(None,), description="effective reproduction number")
                places, why = [0], ", where the infected would never leave"
            arrays.append(np.full((len(outputs[k].formulas), count, len(times)), np.nan))
            for place, value in zip(places, found, strict=True):
                arrays[-1][place] = value
            if (undefined := np.isnan(arrays[-1]).any(axis=1)[places].any(axis=0)).any():
                warn(
                    f"{output.name} is not defined in some draws at {undefined.sum():,} of the times, first "
                    f"at t = {time_text(times[undefined][0])}{why}"
                )
        return outputs, arrays
