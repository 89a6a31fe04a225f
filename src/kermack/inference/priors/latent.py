"""A model rewritten with further unknowns, so that every fit sees only plain ones.

Each random draw of an event becomes an unknown with that law as its prior. Shares that add up to 1 become
formulas in one unknown fewer, by breaking a stick: each takes a part of what the earlier ones left.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.errors import KermackError
from kermack.language.functions import steps
from kermack.model.draws import Draw, draws_in, has_draws
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import (
    ONE,
    TIME,
    ZERO,
    Expr,
    call,
    fold,
    names_in,
    number,
    rebuild,
    substitute,
    symbol,
    total,
)
from kermack.model.expressions.special import exp, log1p, sqrt, where
from kermack.model.model import Model
from kermack.model.source import Span
from kermack.model.structure import Event, Family, Law, Structure, Unknown
from kermack.model.transforms.events import assigned_parameters, followers
from kermack.model.value_sets import Varying

MOST_DRAWS = 5000
_STANDARD = Law("normal", (ZERO, ONE))
#: For each event, the times at which it draws.
_Times = tuple[tuple[float, ...], ...]


def is_draw(name: str) -> bool:
    return name.startswith("draw") and "(" in name


def _named(kind: str, element: str, *labels: str) -> str:
    base, _, own = element.removesuffix("]").partition("[")
    subscripts = ", ".join(filter(None, [own, *labels]))
    return f"{kind}({base})" + (f"[{subscripts}]" if subscripts else "")


class _Rewriting:
    def __init__(self, structure: Structure) -> None:
        self.structure, self.unknowns = structure, dict(structure.unknowns)
        #: The first value of each new unknown, and the formula of each share.
        self.hidden: dict[str, Expr] = {}
        self.shares: dict[str, Expr] = {}
        assigned = assigned_parameters(structure)
        self._changing = {*structure.states, *assigned, *followers(structure, assigned)}
        self._uncertain = {*structure.unknowns, *followers(structure, structure.unknowns)}

    def add(self, name: str, prior: Law, first: float, span: Span, simplex: tuple[str, ...] = ()) -> Expr:
        self.hidden[name], self.unknowns[name] = number(first), Unknown(None, None, prior, span, simplex)
        return symbol(name)

    def break_sticks(self) -> None:
        for members in dict.fromkeys(x.simplex for x in self.structure.unknowns.values() if x.simplex):
            own = [self.unknowns.pop(x) for x in members]
            alphas, left = [x.prior.arguments[0] for x in own if x.prior], ONE
            for k, name in enumerate(members[:-1]):
                law = Law("beta", (alphas[k], total(alphas[k + 1 :])))
                part = self.add(_named("stick", name), law, 1 / (len(members) - k), own[k].span, members[k:])
                self.shares[name], left = left * part, left * (1 - part)
            self.shares[members[-1]] = left

    def without_draws(self, event: Event, times: tuple[float, ...], last: float) -> Event:
        values = self.structure.inline(event.assignments.values())
        made: dict[Expr, Expr] = {}
        for target, value in zip(event.assignments, values, strict=True):
            for each in (x for x in draws_in([value]) if x.node not in made):
                kinds = (f"draw{k if k > 1 else ''}" for k in itertools.count(1))
                labels = [f"{x:.12g}" for x in times] or [""]
                kind = next(x for x in kinds if all(_named(x, target, y) not in self.hidden for y in labels))
                each = each._replace(arguments=tuple(fold(each.arguments, rebuild, made)))
                names = [_named(kind, target, x) for x in labels]
                made[each.node] = self._value(each, dict(zip(names, times, strict=False)), last, event.span)
        return replace(
            event, assignments=dict(zip(event.assignments, fold(values, rebuild, made), strict=True))
        )

    def _value(self, draw: Draw, times: Mapping[str, float], last: float, span: Span) -> Expr:
        """A formula in t for the value drawn."""
        if not times:
            return ZERO
        moments = list(times.values())
        borders = [ZERO, *(number((a + b) / 2) for a, b in itertools.pairwise(moments))]

        def known(formula: Expr) -> bool:
            return not any(x in self._changing or x in self.hidden for x in names_in(formula))

        def chosen(before: Law, first: float, after: Law | None = None) -> Expr:
            def at(time: float) -> Law:
                law = after if after and time > last else before
                return Law(law.name, tuple(substitute(law.arguments, {TIME: number(time)})))

            return steps(TIME, borders, [self.add(name, at(x), first, span) for name, x in times.items()])

        a, b = draw.arguments[0], draw.arguments[-1]
        if draw.law == "normal":
            # The sampler must see a scale that is estimated, to fit its coordinates to it.
            scaled = known(b) and not self._uncertain.isdisjoint(names_in(b))
            return a + (chosen(Law("normal", (ZERO, b)), 0) if scaled else b * chosen(_STANDARD, 0))
        if draw.law == "uniform":
            return a + (b - a) * chosen(Law("uniform", (ZERO, ONE)), 0.5)
        if draw.law == "gamma" and known(a):
            return chosen(Law("gamma", (a, ONE)), 1) / b
        exact = Law(draw.law, draw.arguments) if known(a) and known(b) else None
        score = chosen(_STANDARD, 0, exact)
        return (
            where(call("le", TIME, last), _stand_in(draw, score), score) if exact else _stand_in(draw, score)
        )


def _stand_in(draw: Draw, score: Expr) -> Expr:
    """A smooth function of a standard normal score, with about the law's mean and variance."""

    def lognormal(mean: Expr, relative_variance: Expr) -> Expr:
        square = log1p(relative_variance)
        return where(mean, mean * exp(sqrt(square) * score - square / 2), 0)

    a, b = draw.arguments[0], draw.arguments[-1]
    if draw.law != "binomial":
        return lognormal(a if draw.law == "poisson" else a / b, 1 / a)
    # Whichever of successes and failures is the rarer, kept within n.
    rare = call("min", b, 1 - b)
    count = call("min", a, lognormal(a * rare, (1 - rare) / (a * rare)))
    return where(call("le", b, 0.5), count, a - count)


def stand_in_laws(model: Model) -> list[str]:
    """The laws of the model's draws that a fit of the deterministic model may only approximate."""
    return sorted({x.law for x in draws_in(model.structure.dynamic)} - {"normal", "uniform"})


def _rewritten(structure: Structure, times: _Times | None, last: float) -> Structure:
    work = _Rewriting(structure)
    work.break_sticks()
    pairs = zip(structure.events, times or (), strict=False)
    events = structure.events if times is None else tuple(work.without_draws(*x, last) for x in pairs)
    spans = {x: work.unknowns[x].span for x in work.hidden}
    bases = {x.partition("[")[0]: span for x, span in spans.items()}
    return replace(
        structure,
        events=events,
        unknowns=work.unknowns,
        parameters=(*structure.parameters, *work.hidden),
        definitions={**work.hidden, **structure.definitions, **work.shares},
        spans={**structure.spans, **spans},
        families={**structure.families, **{x: Family(x, "parameter", (), "", y) for x, y in bases.items()}},
        resize=functools.partial(_resized, structure.resize, times, last),
    )


def _resized(
    resize: Callable[[Mapping[str, Any]], Structure],
    times: _Times | None,
    last: float,
    settings: Mapping[str, Any],
) -> Structure:
    return _rewritten(resize(settings), times, last)


def _draw_times(model: Model, until: float) -> _Times:
    structure, found = model.structure, []
    varying = Varying(model, list(structure.unknowns))
    for event in structure.events:
        times = np.zeros(0)
        if count := len(draws_in(structure.inline(event.assignments.values()))):
            timing = [event.first or ZERO, event.period or ZERO]
            if event.first is None or varying.affects([*timing, structure.start_time]):
                raise event.span.error(
                    "a fit of the deterministic model needs to know when each random draw is made",
                    "Draw at fixed times, with 'at' or 'every'; or fit with a random method, such as "
                    "'binomial'.",
                )
            first, period = evaluate(structure.inline(timing), model.values)
            turns = max((until - first) // period + 2, 0) if period > 0 else 1
            if (
                count * (turns - max((model.start_time - first) // period, 0) if period > 0 else 1)
                > MOST_DRAWS
            ):
                raise event.span.error(
                    f"a fit of the deterministic model takes at most {MOST_DRAWS:,} random draws as unknowns",
                    "Draw less often, or fit with a random method, such as 'binomial'.",
                )
            skipped = max((model.start_time - first) // period, 0) if period > 0 else 0
            times, slack = first + period * np.arange(skipped, turns), 1e-13 * max(abs(until), abs(first))
            times = times[(times >= model.start_time - slack) & (times <= until + slack)]
        found.append(tuple(times.tolist()))
    return tuple(found)


def with_plain_unknowns(model: Model, last: float | None = None, until: float | None = None) -> Model:
    """`last` is the end of the data. Draws are rewritten up to then, or to `until`; without it they stay."""
    structure = model.structure
    members = [name for name, x in structure.unknowns.items() if x.simplex]
    times = (
        None
        if last is None or not has_draws(model.structure)
        else _draw_times(model, max(last, until or last))
    )
    if times is None and not members:
        return model
    end = 0.0 if last is None else last + 1e-12 * abs(last)
    derived = structure.derived(("plain unknowns", times, end), lambda: _rewritten(structure, times, end))
    bases = {x.partition("[")[0] for x in members}
    settings = {x: y for x, y in model.settings.items() if x not in members and x not in bases}
    settings |= {
        x: y for x, y in model.overrides.items() if x.partition("[")[0] in bases and x not in members
    }
    for name, unknown in derived.unknowns.items():
        if unknown.simplex:
            shares = [model.values[x] for x in unknown.simplex]
            if min(shares) < 0:
                raise KermackError(
                    f"{unknown.simplex[0]} and the other shares of its dirichlet cannot be negative"
                )
            settings |= {name: shares[0] / sum(shares)} if sum(shares) > 0 else {}
    return Model(derived, settings)
