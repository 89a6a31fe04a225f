"""What a paper's module is made of, and the models that it works on."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

import kermack
from kermack.catalog import FOLDER
from kermack.errors import KermackError, unknown
from kermack.language.formulas import read_value
from kermack.model.model import Model
from kermack.model.settings import match_name
from kermack.papers.checks import PaperCheck
from kermack.papers.panels import Panel
from kermack.theory.equilibria.stability import Equilibrium

T = TypeVar("T")
Values = Mapping[str, Any]
#: What an entry yields. Text is a remark for the reader.
Parts = Iterator[PaperCheck | Panel | str]


@functools.cache
def _catalogued(name: str) -> Model:
    # By path, because a user's file of the same name would otherwise come first.
    return kermack.load(FOLDER / f"{name}.epi")


def _settable(model: Model) -> list[str]:
    return [name for name, family in model.structure.families.items() if family.kind != "let"]


@dataclass(frozen=True)
class Bench:
    """Hands out the catalogue's models with a case's values, and the user's changes on top."""

    changes: Values
    seed: int

    def model(self, name: str, values: Values | None = None, /, **named: Any) -> Model:
        model = _catalogued(name).with_values(values, **named)
        own = {
            key: read_value(model, value, key) if isinstance(value, str) else value
            for key, value in self.changes.items()
            if match_name(key.partition("[")[0], _settable(model))
        }
        return model.with_values(own) if own else model

    def varied(self, name: str, values: Values | None = None, count: int = 5) -> list[Model]:
        """Models with each parameter scaled at random, on which a wrong formula cannot pass by luck."""
        model, random = _catalogued(name).with_values(values), np.random.default_rng(self.seed)
        free = {x: y for x, y in model.parameters.items() if x not in model.structure.sizing}
        return [
            self.model(name, {x: y * random.uniform(0.75, 1.3) for x, y in free.items()})
            for _ in range(count)
        ]

    def refuse_bad_changes(self, names: Iterable[str]) -> None:
        known = dict.fromkeys(x for name in names for x in _settable(_catalogued(name)))
        for key in self.changes:
            if not isinstance(key, str) or not match_name(key.partition("[")[0], known):
                raise unknown("parameter or compartment", key, known)
        for name in names:
            try:
                self.model(name)
            except KermackError as error:
                raise KermackError(f"in the model {name}: {error}") from None


@dataclass(frozen=True)
class Entry:
    """A figure, table or result of a paper."""

    label: str
    title: str
    compute: Callable[[Bench], Parts]


@dataclass(frozen=True)
class Paper:
    name: str
    citation: str
    models: Sequence[str]
    entries: Sequence[Entry]


def needed(value: T | None, what: str) -> T:
    if value is None:
        raise KermackError(f"the model has no {what} at these values")
    return value


def equilibrium(model: Model, kind: str = "endemic") -> Equilibrium:
    found = (x for x in kermack.analyze(model).equilibria or () if x.kind == kind)
    return needed(next(found, None), f"{kind} equilibrium")


def stability(model: Model, kind: str = "endemic") -> str:
    return {True: "stable", False: "unstable", None: "undecided"}[equilibrium(model, kind).stable]


def values_of(model: Model, lead: str = "Values:") -> str:
    """Parameters that are 0 belong to extensions of the papers' models."""
    return f"{lead} {', '.join(f'{x} = {y:.7g}' for x, y in model.parameters.items() if y)}."
