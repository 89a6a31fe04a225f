"""A result that cannot be had is null with a reason, never a guess."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.linalg import LinAlgError

from kermack.errors import KermackError

T = TypeVar("T")


class UnavailableError(KermackError):
    """A quantity does not apply to the model, or could not be established. The message says why."""


def within_range(compute: Callable[[Any], T], argument: Any) -> T:
    """Arithmetic that breaks down on a model's numbers leaves the result unavailable."""
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            return compute(argument)
    except (ArithmeticError, LinAlgError) as error:
        raise UnavailableError("the model's numbers are too extreme for the arithmetic") from error


class cached_result(Generic[T]):
    """Like `functools.cached_property`, but a result's being unavailable is remembered too."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self._name = compute, compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        held = vars(instance)
        if f"{self._name} failed" in held:
            raise UnavailableError(held[f"{self._name} failed"])
        try:
            held[self._name] = value = within_range(self._compute, instance)
        except UnavailableError as error:
            held[f"{self._name} failed"] = str(error)
            raise
        return value


def value_or_none(compute: Callable[[], T]) -> T | None:
    """The result, or None if it is unavailable."""
    try:
        return compute()
    except UnavailableError:
        return None
