"""`scipy.sparse`, imported on first use. That takes longer than all the theory of a small model."""

from typing import Any

from kermack.imports import imported


def issparse(matrix: Any) -> bool:
    return hasattr(matrix, "toarray")


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(imported("scipy.sparse"), name)
