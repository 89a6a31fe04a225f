"""How each use of `spline`, or of a covariate from a table, was written. Its formula is too long to show."""

import weakref
from typing import NamedTuple

from kermack.model.expressions.expression import Expr


class Schedule(NamedTuple):
    function: str
    argument: Expr
    #: The points and the values; or else the text of the table, with its first and last time and widest gap.
    lists: tuple[tuple[Expr, ...], ...] = ()
    table: str = ""
    reach: tuple[float, float, float] = (0.0, 0.0, 0.0)


#: By formula. Equal formulas are one object, so an entry holds for every model that has it.
WRITTEN: weakref.WeakKeyDictionary[Expr, Schedule] = weakref.WeakKeyDictionary()
