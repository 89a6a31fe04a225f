"""The parts of any document: the preamble, tables, paragraphs, theorems and references."""

import re
from collections.abc import Iterable, Iterator, Sequence

from kermack.errors import listing
from kermack.model.expressions.expression import Expr
from kermack.theory.proofs.statement import Math, Paragraph, Statement
from kermack.version import __version__
from kermack.views.tex.escaping import clipped, escape, prose
from kermack.views.tex.formulas import display, equations, formula
from kermack.views.text.statements import punctuated, source

#: Nothing in a document needs a second run of pdflatex.
_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage[T1]{fontenc}
\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
\usepackage[margin=25mm]{geometry}
\usepackage{amsmath,amssymb,amsthm,array,booktabs,longtable,graphicx,tikz}
\usetikzlibrary{arrows.meta}
\newtheoremstyle{claim}{1.6em}{0pt}{\itshape}{}{\bfseries}{.}{0.5em}{}
\theoremstyle{claim}
\newtheorem{theorem}{Theorem}
\newtheorem{numerical}[theorem]{Numerical result}
\allowdisplaybreaks
\setlength{\jot}{5pt}
\setcounter{MaxMatrixCols}{16}
\setlength{\emergencystretch}{30em}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.5em plus 0.2em}
% A character that these fonts lack: its code point, and the character itself for an engine that can set it.
\DeclareRobustCommand{\unicodeletter}[2]{\mbox{\scriptsize[U+#1]}}
% Shrinks #2 if it is wider than #1.
\newsavebox{\fitbox}
\DeclareRobustCommand{\fit}[2]{\mbox{\sbox{\fitbox}{#2}%
  \ifdim\wd\fitbox>#1\relax\resizebox{#1}{!}{\usebox{\fitbox}}\else\usebox{\fitbox}\fi}}
% A displayed formula that breaks across lines and pages.
\newcommand{\longformula}[1]{\par\nopagebreak[1]{\leftskip=4em\rightskip=0pt plus 15em
  \lineskiplimit=4pt\lineskip=5pt\relpenalty=50 \binoppenalty=30 \hyphenpenalty=100 \finalhyphendemerits=0
  \noindent\hspace*{-2.5em}$\displaystyle #1$\par}\smallskip}"""
_SIGNS = {"<=": r"\leq", ">=": r"\geq", "=": "=", "<": "<", ">": ">"}


def document(title: str, subtitle: str, blocks: Iterable[str]) -> str:
    """The title is plain text. The subtitle and the blocks are LaTeX, and each block starts a paragraph."""
    heading = (
        f"\\begin{{center}}\n{{\\LARGE {escape(clipped(title, 300))}\\par}}\n\\medskip\n"
        f"{subtitle}, derived by Kermack {escape(__version__)}\n\\end{{center}}"
    )
    body = "\n\n".join(filter(None, blocks))
    if r"\unicodeletter" in heading + body:
        body += "\n\n{\\small A character that the standard fonts lack is shown by its Unicode number.}"
    text = f"{_PREAMBLE}\n\n\\begin{{document}}\n\n{heading}\n\n{body}\n\n\\end{{document}}\n"
    # TeX reads lines of limited length, and so do people.
    return re.sub(
        r"(?m)^(?!%).{120,}", lambda line: re.sub(r"(.{90,}?[^\\ ]) (?=\S)", "\\1\n", line[0]), text
    )


def lines(*parts: str) -> str:
    """Text and displayed formulas as one paragraph."""
    return "\n".join(filter(None, parts))


def section(title: str) -> str:
    return rf"\section{{{title}}}"


def items(entries: Iterable[str]) -> str:
    listed = [rf"\item {x}" for x in entries]
    return lines(r"\begin{itemize}\setlength{\itemsep}{0pt}", *listed, r"\end{itemize}") if listed else ""


def table(columns: dict[str, float], rows: Iterable[Sequence[str]]) -> str:
    """`columns` holds each heading with its share of the line. The table may run over several pages."""
    shares = (x / sum(columns.values()) for x in columns.values())
    form = "".join(
        rf">{{\raggedright\arraybackslash}}p{{\dimexpr{x - 0.001:.3f}\linewidth-2\tabcolsep}}" for x in shares
    )
    return lines(
        rf"\begin{{longtable}}{{{form}}}",
        rf"\toprule {' & '.join(columns)} \\ \midrule \endhead",
        r"\bottomrule \endfoot",
        *(" & ".join(row) + r" \\" for row in rows),
        r"\end{longtable}",
    )


def _relation(parts: Sequence[Expr | str], *, displayed: bool) -> str:
    signs = _SIGNS | {",": r",\quad\penalty-200" if displayed else r",\ \allowbreak"}
    return " ".join(
        signs[x] if isinstance(x, str) else formula(x) if displayed else formula(x, room=20) for x in parts
    )


def _displays(formulas: Sequence[tuple[Math, str]]) -> str:
    """Equations that follow each other are aligned."""
    if len(formulas) > 1 and all(x.parts[1:2] in (["="], ("=",)) for x, _ in formulas):
        return equations(
            [
                (_relation(x.parts[:1], displayed=True), _relation(x.parts[2:], displayed=True) + stop)
                for x, stop in formulas
            ],
            abreast=True,
        )
    return lines(*(display(_relation(x.parts, displayed=True) + stop) for x, stop in formulas))


def paragraph(parts: Paragraph) -> str:
    text, waiting = "", list[tuple[Math, str]]()
    for part, stop in punctuated(parts):
        if isinstance(part, Math) and part.displayed:
            waiting.append((part, stop))
        elif isinstance(part, Math) or part.strip() or not waiting:
            text += f"\n{_displays(waiting)}\n" if waiting else ""
            text += (
                prose(part)
                if isinstance(part, str)
                else rf"\({_relation(part.parts, displayed=False)}\){stop}"
            )
            waiting = []
    return re.sub(r"\s*\n\s*", "\n", f"{text}\n{_displays(waiting)}").strip()


def _paragraphs(argument: Sequence[Paragraph]) -> Iterator[str]:
    """A displayed formula goes with the text before it."""
    joined: list[list[str | Math]] = []
    for parts in filter(None, argument):
        if joined and isinstance(parts[0], Math) and parts[0].displayed:
            joined[-1] += parts
        else:
            joined.append(list(parts))
    return map(paragraph, joined)


def theorem(statement: Statement) -> str:
    """Only what is proved is called a theorem."""
    kind, evidence = ("theorem", "") if statement.proved else ("numerical", "[Numerical evidence]")
    argument = list(_paragraphs(statement.argument))
    cited = (source(x).citation for x in statement.sources)
    if unnamed := [x for x in map(escape, cited) if not any(x in text for text in argument)]:
        argument.append(f"For the method, see {listing(unnamed)}.")
    return lines(
        rf"\begin{{{kind}}}[{{{prose(statement.title)}}}]",
        paragraph(statement.claim),
        rf"\end{{{kind}}}",
        *(
            [
                rf"\begin{{proof}}{evidence}" + ("" if statement.proved else r"\renewcommand{\qedsymbol}{}"),
                "\n\n".join(argument),
                r"\end{proof}",
            ]
            if argument
            else []
        ),
    )


def references(entries: Iterable[str]) -> Iterator[str]:
    works = sorted(set(map(source, entries)), key=lambda x: x.citation.casefold())
    if works:
        yield r"\section*{References}"
    for citation, title in works:
        yield rf"\hangindent=1.5em {escape(citation)}." + (rf" \emph{{{escape(title)}}}." if title else "")
