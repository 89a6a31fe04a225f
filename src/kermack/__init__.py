"""Kermack: write an epidemic model once, as flows; derive its theory and simulate it."""

import re
from pathlib import Path
from typing import Any

from kermack.display import ShownInNotebook, WrittenAsTex
from kermack.imports import imported

# Each name is imported on first use, so that nobody waits for a library that they do not need. The stub lists
# them for editors, as in Scientific Python's SPEC 1.
_STUB = Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
_HOMES = {name: module for module, name in re.findall(r"from (\S+) import \(?\s*(\w+) as", _STUB)}
__all__ = sorted(_HOMES)

ShownInNotebook._render = lambda result: imported("kermack.views.html.notebook").to_html(result)
WrittenAsTex._typeset = lambda result: imported("kermack.views.tex.documents").to_tex(result)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kermack' has no attribute {name!r}")
    globals()[name] = getattr(imported(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
