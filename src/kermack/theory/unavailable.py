"""A result that cannot be had is null with a reason, never a guess."""

import enum
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, overload

import numpy as np
from numpy.linalg import LinAlgError

from kermack.errors import KermackError

T = TypeVar("T")


class Reason(enum.StrEnum):
    """The causes that other code acts on, so that none need read a message."""

    #: Infection keeps arriving from outside.
    IMPORTS = enum.auto()
    #: The starting cases are too many for the branching process.
    START_TOO_LARGE = enum.auto()
    #: Infection passes between populations, as between hosts and vectors.
    SEVERAL_POPULATIONS = enum.auto()
    OTHER = enum.auto()


class UnavailableError(KermackError):
    """A quantity does not apply to the model, or could not be established. The message says why."""

    def __init__(self, message: str, code: Reason = Reason.OTHER) -> None:
        super().__init__(message)
        self.code = code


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

    @overload
    def __get__(self, instance: None, owner: type) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type) -> T: ...
    def __get__(self, instance: object, owner: type) -> T | Self:
        if instance is None:
            return self
        held = vars(instance)
        if f"{self._name} failed" in held:
            raise UnavailableError(*held[f"{self._name} failed"])
        try:
            held[self._name] = value = within_range(self._compute, instance)
        except UnavailableError as error:
            held[f"{self._name} failed"] = str(error), error.code
            raise
        return value

    def known(self, instance: object | None) -> T | None:
        """The result if it has been worked out already, as in `Derivation.endemic.known(derivation)`."""
        return None if instance is None else vars(instance).get(self._name)


def value_or_none(compute: Callable[[], T]) -> T | None:
    """The result, or None if it is unavailable."""
    try:
        return compute()
    except UnavailableError:
        return None
