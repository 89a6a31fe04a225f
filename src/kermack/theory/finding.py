"""How a finding of an analysis is declared. JSON, tables, `critical`, sweeps and the manual all follow from
it."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar, overload

from kermack.theory.unavailable import UnavailableError, within_range

T = TypeVar("T")


class Unit(enum.Enum):
    """What a number measures. That decides how it is printed, and at which value it is a threshold."""

    REPRODUCTION_NUMBER = enum.auto()
    RATE = enum.auto()
    DURATION = enum.auto()
    SHARE = enum.auto()

    @property
    def threshold(self) -> float | None:
        return {Unit.REPRODUCTION_NUMBER: 1.0, Unit.RATE: 0.0}.get(self)


@dataclass(frozen=True)
class Headline:
    """A number that tables of results show."""

    unit: Unit
    label: str
    meaning: str


class Finding(Generic[T]):
    """A property that is worked out on first use. If it is unavailable it is None, and the reason is kept."""

    def __init__(self, compute: Callable[[Any], T], headline: Headline | None = None) -> None:
        self.compute, self.headline, self.__doc__ = compute, headline, compute.__doc__

    @overload
    def __get__(self, instance: None, owner: type) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type) -> T | None: ...
    def __get__(self, instance: Any, owner: type) -> T | Self | None:
        if instance is None:
            return self
        name, value = self.compute.__name__, None
        try:
            value = within_range(self.compute, instance)
        except UnavailableError as error:
            instance.reasons[name], instance.reason_codes[name] = str(error), error.code
        setattr(instance, name, value)
        return value


def headline(unit: Unit, label: str, meaning: str) -> Callable[[Callable[[Any], float]], Finding[float]]:
    return lambda compute: Finding(compute, Headline(unit, label, meaning))
