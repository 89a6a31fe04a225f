"""How results show in a notebook, without their knowing how pages are made."""

from collections.abc import Callable
from typing import Any, ClassVar


class ShownInNotebook:
    #: Given by the package's root, which alone knows every layer.
    _render: ClassVar[Callable[[Any], str]]

    def _repr_html_(self) -> str:
        return ShownInNotebook._render(self)
