"""The random draws of events: how they are laid out on a tape, and how a driver makes one."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from kermack.arrays import Integers, Words
from kermack.model.draws import DRAWS, Draw, draws_in
from kermack.model.expressions.expression import RANDOM, ZERO, Expr, apply, fold, rebuild, symbol, total
from kermack.native.jit.decorators import helper
from kermack.native.kernels.draws import ROUNDING
from kermack.simulation.runtime.random_variates import binomial, gamma, normal, poisson, uniform

NORMAL, UNIFORM, GAMMA, POISSON = map(list(DRAWS).index, ("normal", "uniform", "gamma", "poisson"))
#: What `variate` asks of the arguments of each law.
DOMAINS = {
    "normal": "sd of at least 0",
    "uniform": "low of at most high",
    "gamma": "shape of at least 0 and rate above 0",
    "poisson": "mean of at least 0",
    "binomial": "n of at least 0 and p from 0 to 1",
}


class TapedDraws:
    """The new values that some events assign, with an input of the tape in place of each draw."""

    def __init__(self, values: Sequence[Sequence[Expr]]) -> None:
        flat = [x for each in values for x in each]
        self.names = {x.node: f"#draw{k}" for k, x in enumerate(draws_in(flat))}
        random = [x for x in flat if x.marks & RANDOM]
        #: How deeply draws are nested in each part. Those of one depth need one pass of the tape.
        self.depths: dict[Expr, int] = {}
        fold(random, lambda node, args: max(args, default=0) + (node.op == "draw"), self.depths)
        #: The draws of each event, the shallowest first.
        self.events: list[list[Draw]] = [
            sorted(draws_in(each), key=lambda x: self.depths[x.node]) for each in values
        ]
        self._plain = {node: symbol(name) for node, name in self.names.items()}
        #: The first and the last argument of each draw of each event.
        self.arguments = fold(
            [x.arguments[k] for each in self.events for x in each for k in (0, -1)], rebuild, self._plain
        )
        faults = dict(zip(random, fold(random, self._fault), strict=True))
        self.values = [self._without_draws(x) + faults[x] if x in faults else x for x in flat]

    def table(self, arguments: Sequence[tuple[int, int]], places: Mapping[Expr, int]) -> Integers:
        """The driver's table of draws, from the registers of their arguments and their own."""
        rows, pairs = [], iter(arguments)
        for each in self.events:
            depths = [*(self.depths[x.node] for x in each), 0]
            rows += [
                (list(DRAWS).index(x.law), places[x.node], *next(pairs), depths[k] != depths[k + 1])
                for k, x in enumerate(each)
            ]
        return np.array(rows, dtype=np.int64).reshape(-1, 5)

    def _without_draws(self, formula: Expr) -> Expr:
        return fold([formula], rebuild, self._plain)[0]

    def _fault(self, node: Expr, args: list[Expr]) -> Expr:
        """NaN if a draw that the value rests on has failed, which a comparison would hide; otherwise 0.
        A draw in a branch that is not taken may fail."""
        if not node.marks & RANDOM:
            return ZERO
        if node.op == "if":
            return args[0] + apply("if", self._without_draws(node.args[0]), args[1], args[2])
        if node.op == "draw":
            value = self._plain[node]
            args = [*args, apply("if", apply("ne", value, value), value, ZERO)]
        return total(dict.fromkeys(args))


@helper
def variate(stream: Words, law: int, a: float, b: float) -> float:
    """A draw from the law at this place in `DRAWS`, or NaN if its arguments are outside its domain."""
    if not (math.isfinite(a) and math.isfinite(b)):
        return math.nan
    if law == NORMAL:
        return a + b * normal(stream) if b >= 0 else math.nan
    if law == UNIFORM:
        return a + (b - a) * uniform(stream) if a <= b else math.nan
    if law == GAMMA:
        return math.nan if a < 0 or b <= 0 else gamma(stream, a) / b if a > 0 else 0.0
    if a < -ROUNDING:
        return math.nan
    if law == POISSON:
        return poisson(stream, max(a, 0.0))
    if not 0 <= b <= 1:
        return math.nan
    # A fraction of an individual is one more trial, so that the mean is n p and the draw is at most n.
    whole = float(np.floor(max(a, 0.0)))
    return binomial(stream, whole, b) + (a - whole if a > whole and uniform(stream) < b else 0.0)
