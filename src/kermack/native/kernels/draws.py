"""The draws that events make, in vector lanes."""

import math

from kermack.native.llvm.builder import Row, Value
from kermack.native.llvm.compiler import Kernel, kept_for_ever
from kermack.native.llvm.elementary import InliningBuilder
from kermack.native.llvm.variates import LARGEST_MEAN, POISSON_TRIALS, UNKNOWN, Variates
from kermack.native.llvm.xoshiro import STREAM_WORDS

#: The rows that follow the stream: the first and the last argument of the law, and the draw.
FIRST, LAST, RESULT, DRAW_ROWS = range(STREAM_WORDS, STREAM_WORDS + 4)
#: A solver's rounding may leave an empty compartment this far below zero.
ROUNDING = 1e-9


def _count(draw: Variates, law: str, size: Value, p: Value) -> Value:
    b = size.builder
    if law == "poisson":
        chance = b.value(1 / POISSON_TRIALS)
        return draw.binomial(b.intrinsic("ceil", size * POISSON_TRIALS), chance, chance, draw.word())
    # A fraction of an individual is one more trial, so that the mean is n p and the draw is at most n.
    whole = b.intrinsic("floor", size)
    count = draw.binomial(whole, p / (b.value(1.0) - p), b.value(UNKNOWN), draw.word())
    return count + draw.uniform().compare("lt", p).choose(size - whole, 0.0)


@kept_for_ever
def draw_kernel(law: str, width: int) -> Kernel:
    """The draw is NaN where the arguments are outside the law's domain."""
    b = InliningBuilder(width)
    draw, x, y = Variates(b, Row("0")), b.load(FIRST), b.load(LAST)
    valid = abs(x).compare("lt", math.inf) & abs(y).compare("lt", math.inf)
    if law == "normal":
        valid, value = valid & y.compare("ge", 0.0), x + y * draw.normal()
    elif law == "uniform":
        valid, value = valid & x.compare("le", y), x + (y - x) * draw.uniform()
    elif law == "gamma":
        valid, positive = valid & x.compare("ge", 0.0) & y.compare("gt", 0.0), x.compare("gt", 0.0)
        value = positive.choose(draw.gamma((valid & positive).choose(x, 1.0)) / y, 0.0)
    else:
        valid = valid & x.compare("ge", -ROUNDING) & x.compare("lt", LARGEST_MEAN)
        if law == "binomial":
            valid = valid & y.compare("ge", 0.0) & y.compare("le", 1.0)
        value = _count(draw, law, valid.choose(x.at_least(0.0), 0.0), valid.choose(y, 0.0))
    b.store(RESULT, valid.choose(value, math.nan))
    return b.compile()
