"""How results show in a notebook and in LaTeX, without their knowing how pages are made."""

from collections.abc import Callable
from typing import Any, ClassVar


class ShownInNotebook:
    #: Given by the package's root, which alone knows every layer.
    _render: ClassVar[Callable[[Any], str]]

    def _repr_html_(self) -> str:
        return ShownInNotebook._render(self)


class WrittenAsTex:
    """A result that `save` writes as a LaTeX document."""

    #: Given by the package's root.
    _typeset: ClassVar[Callable[[Any], str]]

    def _tex(self) -> str:
        return WrittenAsTex._typeset(self)
