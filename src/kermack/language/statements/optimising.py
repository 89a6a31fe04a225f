"""The statements `control`, `choose`, `minimize`, `maximize` and `require`."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from kermack.errors import listing
from kermack.language.expansion.declarations import Declarations
from kermack.language.expansion.references import Context, Member
from kermack.language.statements.flows import elements_of_kind
from kermack.language.syntax import Node
from kermack.model.expressions.expression import DELAYED, Expr, marked, names_in, symbol
from kermack.model.problem import Constraint, Decision, Measure, Problem
from kermack.model.structure import R0_SYMBOL, WEEKDAY, Structure
from kermack.model.transforms.events import assigned_parameters, followers

_KINDS = ("control", "choose", "minimize", "maximize", "require")


def _text(node: Node) -> str:
    return " ".join(node.span.text.split())


def problem(scope: Declarations, nodes: Mapping[str, Sequence[Node]]) -> Problem:
    if not (spans := tuple(x.span for kind in _KINDS for x in nodes[kind])):
        return Problem()
    decisions: dict[str, Decision] = {}
    for kind in ("control", "choose"):
        for node in (item for statement in nodes[kind] for item in statement.children):
            for name, decision in _decisions(scope, node, steered=kind == "control"):
                if decisions.setdefault(name, decision) is not decision:
                    raise node.children[0].span.error(f"{name} is decided twice")
    aims = [(kind, x) for kind in ("minimize", "maximize") for x in nodes[kind]]
    for _, node in aims[1:]:
        raise node.span.error(
            "a model has one objective", "Add them up with weights, or turn one into a 'require'."
        )
    derived = Context({} if "R0" in scope.names() else {"R0": Member(R0_SYMBOL, formula=symbol(R0_SYMBOL))})
    scope.measures = measures = dict[str, Measure]()
    objective = scope.expression(aims[0][1].children[0], derived) if aims else None
    constraints = tuple(
        y for x in nodes["require"] for item in x.children for y in _constraints(scope, item, derived)
    )
    scope.measures = None
    used = [(x.excess, x.span) for x in constraints] + [(objective, x.span) for _, x in aims if objective]
    counted: dict[str, None] = {}
    for formula, span in used:
        parts = [formula, *(measures[x].formula for x in names_in(formula) if x in measures)]
        for name in names_in(*parts):
            count = scope.counts.get(name)
            if (
                name.startswith("data(")
                or name == WEEKDAY
                or (count and (count.kind == "new" or count.delay))
            ):
                raise span.error(
                    f"{name} belongs to the data", "For the events of a whole run, write total(label)."
                )
            counted |= {count.label: None} if count else {}
    aim = "".join(f"{kind} {_text(x)}" for kind, x in aims)
    return Problem(
        decisions, objective, aim, bool(nodes["maximize"]), constraints, measures, tuple(counted), spans
    )


def _decisions(scope: Declarations, node: Node, *, steered: bool) -> Iterator[tuple[str, Decision]]:
    reference, bounds, timing, loops = node.children
    if timing.children and not steered:
        raise timing.span.error("what is chosen holds throughout", "To change it over time, write 'control'.")
    if len({x.kind for x in timing.children}) < len(timing.children):
        raise timing.span.error("a control takes one 'every', one 'from' and one 'to'")
    for side in (
        x for x in bounds.children if _text(x).lstrip("+-− ") == "inf" and "inf" not in scope.names()
    ):
        raise side.span.error("the search needs finite bounds", "Give one that is surely wide enough.")
    kinds = ("parameter",) if steered else ("parameter", "compartment", "variable")
    for outer in scope.repeat(loops.children, Context()):
        for name, context in scope.spread(
            reference, outer, elements_of_kind(scope, reference, outer, *kinds)
        ):
            low, high = (scope.expression(x, context) for x in bounds.children)
            times = {x.kind: scope.expression(x.children[0], context) for x in timing.children}
            yield name, Decision(low, high, node.span, steered, **times)


def _constraints(scope: Declarations, node: Node, derived: Context) -> Iterator[Constraint]:
    condition, loops = node.children
    for turn in scope.repeat(loops.children, Context()):
        context = Context({**derived.members, **turn.members})
        labels = "".join(f", {name} = {member.label}" for name, member in turn.members.items())
        for part in condition.children if condition.kind == "and" else [condition]:
            signs = [x.text for x in part.children[1::2]] if part.kind == "comparison" else ["!="]
            if {"!=", "≠"} & {*signs}:
                raise part.span.error(
                    "a requirement compares formulas with <=, >= or ==",
                    "For one that holds from some time on, write: require if(t > 30, I, 0) <= 100",
                )
            sides = part.children[::2]
            for left, sign, right in zip(sides, signs, sides[1:], strict=False):
                text = f"{_side(left)} {sign} {_side(right)}{labels}"
                one, other = (scope.expression(x, context) for x in (left, right))
                if sign[0] not in ">≥":
                    yield Constraint(text, one, other, part.span, rising=one.op == "number")
                if sign[0] not in "<≤":
                    yield Constraint(text, other, one, part.span, rising=one.op != "number")


def _side(node: Node) -> str:
    """The place of a formula may leave out brackets at its ends."""
    text = _text(node)
    depths = [text[:k].count("(") - text[:k].count(")") for k in range(len(text) + 1)]
    return "(" * -min(depths) + text + ")" * (depths[-1] - min(depths))


def check_problem(structure: Structure, moving: Collection[str]) -> None:
    """`moving` are the names that change during a run of the baseline."""
    asked = structure.problem
    if not asked.spans:
        return
    steered = {*asked.controls, *followers(structure, asked.controls)}
    decided = {*asked.decisions, *followers(structure, asked.decisions)}

    def among(names: Collection[str], *formulas: Expr | None) -> list[str]:
        return [x for x in names_in(*structure.inline(x for x in formulas if x)) if x in names]

    for name, x in asked.decisions.items():
        taken = {
            "is estimated": structure.unknowns,
            "is set by an event": assigned_parameters(structure) if x.steered else (),
            "decides the size of the model": structure.sizing,
        }
        for reason in (text for text, names in taken.items() if name in names):
            raise x.span.error(
                f"{name} {reason}, so it cannot be {'a control' if x.steered else 'chosen'} too"
            )
        if found := among({*moving, *decided}, x.low, x.high, x.first, x.last, x.period):
            raise x.span.error(
                f"these limits must be constants, but {found[0]} changes", "Write it as a 'require'."
            )
    for x in (x for x in asked.decisions.values() if among(decided, *(structure.run or ()))):
        raise x.span.error("the span of the run cannot depend on what is decided")
    timing = [
        *(y for x in structure.events for y in (x.first, x.period)),
        *(x.stay.mean for x in structure.flows if x.stay and not x.stay.shape),
    ]
    for name in among(steered, *timing):
        span = asked.decisions[name if name in asked.decisions else asked.controls[0]].span
        raise span.error(
            f"{name} times an event or a fixed stay, so it cannot change over time", "Use 'choose'."
        )
    changing = {*moving, *steered}
    whole = {*asked.measures, *(f"total({x})" for x in asked.counted)}
    aims = [x for x in asked.spans if asked.aim.endswith(" ".join(x.text.split()))]
    if found := among(changing, asked.objective):
        raise aims[0].error(
            f"an objective is one number, but {found[0]} changes during a run",
            f"Write integral({found[0]}), final({found[0]}) or peak({found[0]}).",
        )
    for each in asked.constraints:
        if (found := among(changing, each.smaller, each.larger)) and (
            others := among(whole, each.smaller, each.larger)
        ):
            raise each.span.error(
                f"{found[0]} changes during a run, but {listing(others)} is one number for all of it"
            )
    if marked(structure.inline(asked.formulas), DELAYED):
        raise asked.spans[-1].error("an objective or a requirement cannot use a delay")
