"""A fitted model with values that change when the data end."""

import contextlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.errors import KermackError, warn
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.ode_predictions import Predictor
from kermack.language.reader import read_structure
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.model.settings import settable_name
from kermack.model.transforms.events import followers
from kermack.model.value_sets import Varying


def _read_after(model: Model, moment: float) -> set[str]:
    """The names that a run or its observations may still read."""
    structure = model.structure
    to_come = tuple(
        x
        for x in structure.events
        if x.first is None or x.period or not evaluate(structure.inline([x.first]), model.values)[0] < moment
    )
    formulas = [
        *replace(structure, events=to_come).dynamic,
        *(x for item in structure.observations.values() for x in item.formulas),
        *(x.stay.mean for x in structure.flows if x.stay),
        *(x for event in to_come for x in (event.first, event.period) if x),
    ]
    return {*names_in(*structure.inline(formulas)), *structure.states}


def reaches_after(model: Model, name: str, moment: float | None) -> bool:
    """Whether a change of a value at this time, or else before the start, can have any effect."""
    structure = model.structure
    own = structure.elements(name) if name in structure.families else (name,)
    if moment is None:
        read = _read_after(model, -np.inf) | structure.sizing
        read |= {*names_in(*structure.inline([*structure.histories.values(), *(structure.run or ())]))}
        return not read.isdisjoint(Varying(model, own).moving)
    return not _read_after(model, moment).isdisjoint([*own, *followers(structure, own, model.overrides)])


def changed_at(model: Model, changes: Mapping[str, Any], moment: float) -> Model:
    """The model with one more event. A change that can reach nothing after it is refused."""
    structure, settings = model.structure, []
    for given, value in changes.items():
        name = settable_name(structure, given)
        if not reaches_after(model, name, moment):
            raise KermackError(
                f"changing {name} after the data would do nothing. To change it from the start, give a "
                "model as the scenario."
            )
        formula = value if isinstance(value, str) else json.dumps(np.asarray(value, dtype=float).tolist())
        settings.append(f"{name} = {' '.join(formula.split())}")
    source = replace(structure.source, text=f"{model.text}\nat {moment!r}: {', '.join(settings)}\n")
    return Model(read_structure(source, model.settings), model.settings) if settings else model


def warn_if_same(baseline: Model, scenario: Model, series: Sequence[Series]) -> None:
    """A name may be read and yet no longer matter, as in if(t < 10, early, late)."""
    with contextlib.suppress(KermackError):  # as in a switching environment
        one, other = (Predictor(x, (), series, {})(np.zeros((1, 0))).arguments for x in (baseline, scenario))
        if all(np.allclose(x, y, rtol=1e-6, atol=0) for x, y in zip(one, other, strict=True)):
            warn("the scenario changes nothing that is observed, so its forecast is that of the fit")
