"""The cells of the tables that pages and notebooks show. A large model is shown by examples."""

from collections.abc import Sequence

from markupsafe import Markup

from kermack.errors import listing
from kermack.model.expressions.expression import Expr, walk
from kermack.model.expressions.printing import to_text
from kermack.model.model import Model
from kermack.model.source import Span
from kermack.model.structure import Flow
from kermack.theory.analysis import Analysis
from kermack.views.html.mathml import derivative_math, formula_math, matrix_math, name_math, paragraph_html
from kermack.views.text.analysis import (
    matrices_caption,
    proof_rows,
    roots_text,
    routes_text,
    shown_matrices,
    stability,
    state_text,
    strain_rows,
    threshold_rows,
    unestablished,
)
from kermack.views.text.model_clauses import as_written, clause_lines, stay_text
from kermack.views.text.numbers import values_text
from kermack.views.text.statements import headings, source

#: Up to this many elements of an array, or turns of a loop, are shown one by one.
_MOST_ELEMENTS = 4
_MOST_ROWS = 60
_MOST_NODES = 150


def _code(text: str) -> Markup:
    return Markup("<code>{}</code>").format(text)


def _typeset(formula: Expr) -> Markup | None:
    return formula_math(formula) if len(walk([formula])) <= _MOST_NODES else None


class ModelTables:
    def __init__(self, model: Model) -> None:
        self._model, self._structure = model, model.structure
        structure = model.structure
        self.described = any(flow.description for flow in model.flows)
        self.remarks = list(clause_lines(structure))[:_MOST_ROWS]
        if any(flow.stay for flow in model.flows):
            self.remarks.insert(0, "exit(X) is the rate at which stays in X end.")
        shown = [
            self._examples(name)
            for kinds in (("compartment", "variable"), ("let",))
            for name, x in structure.families.items()
            if x.kind in kinds
        ]
        names = [name for elements in shown for name in elements]
        self.equations = [self._equation(name) for name in names[:_MOST_ROWS]]
        if (hidden := len(structure.equations) + len(structure.lets) - len(self.equations)) > 0:
            self.remarks.append(f"{hidden:,} more equations are not shown; 'kermack check' lists them all.")
        self.parameters, self.states = self._values("parameter"), self._values("compartment", "variable")
        statements: dict[Span, list[Flow]] = {}
        for flow in model.flows:
            statements.setdefault(flow.span, []).append(flow)
        self.flows = [self._flow(flows) for flows in list(statements.values())[:_MOST_ROWS]]

    def _examples(self, name: str) -> Sequence[str]:
        elements = self._structure.elements(name)
        return elements if len(elements) <= _MOST_ELEMENTS else elements[:1]

    def _equation(self, name: str) -> tuple[Markup, Markup | str]:
        equations = self._structure.equations
        left, formula = (
            (derivative_math(name), equations[name])
            if name in equations
            else (name_math(name), self._structure.definitions[name])
        )
        return left, _typeset(as_written(self._structure, formula)) or "too long to show; see the flows"

    def _values(self, *kinds: str) -> list[tuple[Markup, Markup, str, str]]:
        rows = []
        for name, family in self._structure.families.items():
            values = (
                [self._model.values[x] for x in self._structure.elements(name)]
                if family.kind in kinds
                else []
            )
            if not values:
                continue
            indices = f"[{', '.join(index.name for index in family.indices)}]" if family.indices else ""
            rows.append((name_math(name), _code(name + indices), values_text(values), family.description))
        return rows[: 4 * _MOST_ROWS]

    def _flow(self, flows: Sequence[Flow]) -> list[Markup | str]:
        first = flows[0]
        arrows = [flow.arrow.replace("->", "→").replace(" ", "\xa0") for flow in flows]
        moves = (
            ", ".join(arrows) if len(flows) <= _MOST_ELEMENTS else f"{arrows[0]} and {len(flows) - 1:,} more"
        )
        written = _code(" ".join(first.span.text.split())[:300])
        rate = (
            f"after {stay_text(first.stay)}"
            if first.stay
            else written
            if len(flows) > 1
            else _typeset(as_written(self._structure, first.rate)) or written
        )
        return [first.label.partition("[")[0], moves, rate, *([first.description] if self.described else [])]


class TheoryTables:
    def __init__(self, analysis: Analysis) -> None:
        rows = list(threshold_rows(analysis))
        self.thresholds = [row[1:] for row in rows]
        self.cards = [
            (x.label, x.value)
            for x in rows
            if x.key in ("R0", "doubling_time", "minor_outbreak_probability", "final_size")
        ]
        self.cards += [("Regime", analysis.regime)] if analysis.regime else []
        short = analysis.short_expressions if analysis.short_formulas else {}
        self.formulas = [(name_math(name), _typeset(x) or _code(to_text(x))) for name, x in short.items()]
        self.strains, self.routes = strain_rows(analysis), routes_text(analysis)
        self.matrices = [(name_math(name), matrix_math(x)) for name, x in shown_matrices(analysis).items()]
        self.caption = analysis.next_generation and matrices_caption(analysis.next_generation)
        infected, new = listing(analysis.infected or [], 12), listing(analysis.new_infections or [], 6)
        self.basis = f"Infected: {infected}. New infections: {new.replace('->', '→')}."
        found = analysis.equilibria or []
        self.scale = found[0].scale if found else ""
        self.equilibria = [
            (
                x.kind.replace("-", "\u2011"),
                stability(x),
                state_text(x.state).replace(" = ", "\xa0=\xa0"),
                roots_text(x.eigenvalues).replace(" ± ", "\xa0±\xa0"),
            )
            for x in found
        ]


class Proofs:
    def __init__(self, analysis: Analysis) -> None:
        self.outline, self.missing = proof_rows(analysis), unestablished(analysis)
        self.statements = [
            {
                "heading": heading,
                "title": x.title,
                "claim": paragraph_html(x.claim),
                "evidence": "Proof" if x.proved else "Numerical evidence",
                "argument": [paragraph_html(each) for each in x.argument],
                "sources": [source(each) for each in x.sources],
            }
            for heading, x in zip(headings(analysis.statements), analysis.statements, strict=True)
        ]
