"""SBML documents through libSBML, which is shown only XML that it can take without harm."""

import importlib
import re
from typing import Any
from xml.parsers import expat

from kermack.errors import KermackError

#: Of the annotation that keeps what SBML has no place for.
NAMESPACE = "urn:kermack:sbml:1"
SECONDS = {
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86400,
    "week": 604800,
    "month": 2629800,
    "year": 31557600,
}
DEEPEST_XML = 400
MOST_ELEMENTS = 500_000
#: libSBML holds a sum as a chain of pairs, and follows the chain by recursion.
LONGEST_CHAIN = 5000
_MOST_ATTRIBUTES = 200
# Faults in notes and annotations do not touch the mathematics.
_HARMLESS = (*range(10401, 10405), *range(10801, 10806))


def libsbml() -> Any:
    try:
        return importlib.import_module("libsbml")
    except ImportError:
        raise KermackError('SBML needs python-libsbml. Install it: pip install "kermack[sbml]"') from None


def unsupported(feature: str, remedy: str = "") -> KermackError:
    return KermackError(f"Kermack does not support {feature}. {remedy}".rstrip())


def read_document(text: str) -> tuple[Any, dict[str, str]]:
    """The document, and the attributes of Kermack's own annotation."""
    # The text is already decoded, so what the declaration says of its encoding no longer holds.
    head = re.match(r"[\s\ufeff]*(<\?xml\s[^>]*\?>)?", text)
    assert head is not None
    text = '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * head[0].count("\n") + text[head.end() :]
    extras = _Screen().run(text)
    document = libsbml().readSBMLFromString(text)
    if document.getLevel() == 1:
        raise unsupported("SBML Level 1", "Convert the file to Level 2 or 3.")
    require_valid(document)
    if document.getModel() is None:
        raise KermackError("this SBML file holds no model")
    return document, extras


def require_valid(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        grave = error.isError() or error.isFatal()
        if grave and error.getErrorId() not in _HARMLESS and error.getPackage() not in ("layout", "render"):
            message = " ".join(error.getMessage().split())[-400:]
            raise KermackError(f"line {error.getLine()} is not valid SBML: {message}")


class _Screen:
    """A quick pass that refuses what would stall or crash libSBML."""

    def __init__(self) -> None:
        self._extras: dict[str, str] = {}
        self._count = 0
        #: For each open element, its number of children and the longest chain under any of them.
        self._open: list[list[int]] = []

    def run(self, text: str) -> dict[str, str]:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.StartNamespaceDeclHandler = self._namespace
        self._namespaces = 0
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            raise KermackError(f"this is not well-formed XML ({error}). Is the file whole?") from None
        return self._extras

    def _doctype(self, *_: object) -> None:
        raise KermackError("SBML has no DOCTYPE and no entities of its own. Remove the <!DOCTYPE ...> part.")

    def _namespace(self, *_: object) -> None:
        self._namespaces += 1

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if not self._open:
            _check_root(tag, attributes)
        elif tag == f"{NAMESPACE} model":
            self._extras = attributes
        self._open.append([0, 0])
        self._count += 1
        if len(self._open) > DEEPEST_XML:
            raise KermackError(f"the XML is nested deeper than the limit of {DEEPEST_XML}")
        if self._count > MOST_ELEMENTS:
            raise KermackError(f"the XML has more than the limit of {MOST_ELEMENTS:,} elements")
        if len(attributes) + self._namespaces > _MOST_ATTRIBUTES:
            raise KermackError(f"an element has more than the limit of {_MOST_ATTRIBUTES} attributes")
        self._namespaces = 0

    def _end(self, tag: str) -> None:
        children, chain = self._open.pop()
        chain += children if tag.endswith((" apply", " piecewise", " lambda")) else 0
        if chain > LONGEST_CHAIN:
            raise KermackError(f"a formula has more than the limit of {LONGEST_CHAIN:,} terms in a row")
        if self._open:
            self._open[-1] = [self._open[-1][0] + 1, max(self._open[-1][1], chain)]


def _check_root(tag: str, attributes: dict[str, str]) -> None:
    if (root := tag.rpartition(" ")[2]) != "sbml":
        raise KermackError(f"this is XML, but not SBML: it starts with <{root:.40}>")
    for name, value in attributes.items():
        if name.endswith(" required") and value.strip() in ("true", "1"):
            known = re.search(r"/level3/version\d+/(\w+)/", name)
            package = known[1] if known else name.partition(" ")[0]
            remedy = "Flatten the model first." if package == "comp" else ""
            raise unsupported(f"the SBML package {package!r:.80}, which this file requires", remedy)
