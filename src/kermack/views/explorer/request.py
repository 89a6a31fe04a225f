"""What the explorer's page asks for, and the model that follows from it."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kermack.errors import held_warnings, warn
from kermack.language.reader import parse
from kermack.model.lint import check
from kermack.model.model import Model

#: What messages call the editor's text.
SOURCE_NAME = "model"


class Change(NamedTuple):
    """A value set on the page. It lapses when the text gives the name another value than `written`."""

    name: str
    value: float
    written: float


@dataclass(frozen=True)
class Draft:
    """The editor's text and the sliders' values."""

    text: str
    folder: Path
    #: No table is read from outside this folder.
    confined: Path | None
    changes: tuple[Change, ...] = ()

    def written(self) -> Model:
        """The model as its text has it."""
        model, warnings = _parsed(self.text, self.folder, self.confined)
        for warning in warnings:
            warn(warning)
        return model

    def standing(self) -> dict[str, float]:
        """The changes that have not lapsed."""
        values = self.written().values
        return {
            x.name: x.value
            for x in self.changes
            if values.get(x.name, x.written) == x.written and (x.name in values or "[" in x.name)
        }

    def model(self) -> Model:
        model, changes = self.written(), self.standing()
        # Sizes come first, as they decide which elements there are.
        model = model.with_values({x: changes[x] for x in model.structure.sizing if x in changes})
        return model.with_values({name: value for name, value in changes.items() if name in model.values})


@dataclass(frozen=True)
class Scene:
    draft: Draft
    baseline: Draft | None = None
    until: float | None = None
    fractions: bool = False
    log: bool = False
    random: bool = False
    hidden: tuple[str, ...] = ()
    #: Of the chart, in pixels.
    width: int = 700


@functools.lru_cache(maxsize=4)
def _parsed(text: str, folder: Path, confined: Path | None) -> tuple[Model, list[str]]:
    with held_warnings() as warnings:
        model = parse(text, name=SOURCE_NAME, folder=folder, confined=confined)
        return model, [*warnings, *check(model)]
