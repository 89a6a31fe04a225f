"""Results of expanding syntax, kept for other turns of loops whose variables they do not use."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, Generic, Protocol, TypeVar

from kermack.language.syntax import Node, names_under

T = TypeVar("T")


class _Context(Protocol):
    @property
    def members(self) -> Mapping[str, Hashable]: ...


class Unwritten:
    """Counts the uses of a context that the text does not show, such as `S` for `S[age]`."""

    uses = 0


class Memo(Generic[T]):
    """`expand(node, context)`, worked out once for each value of the loop variables that the node names."""

    def __init__(self, expand: Callable[[Node, Any], T], unwritten: Unwritten) -> None:
        self._expand, self._unwritten = expand, unwritten
        # Holding the node keeps its id its own.
        self._nodes: dict[int, tuple[Node, tuple[str, ...], dict[Hashable, T] | None]] = {}

    def get(self, node: Node, context: _Context) -> T:
        members, entry = context.members, self._nodes.get(id(node))
        if entry is None:
            if not members or node.kind in ("list", "NUMBER"):
                return self._expand(node, context)
            names = names_under(node)
            recurs = not members.keys() <= set(names)
            entry = self._nodes[id(node)] = node, names, {} if recurs else None
        _, names, results = entry
        if results is None:
            return self._expand(node, context)
        key = tuple(map(members.get, names))
        result = results.get(key)
        if result is None:
            before = self._unwritten.uses
            result = self._expand(node, context)
            if self._unwritten.uses == before:
                results[key] = result
        return result
