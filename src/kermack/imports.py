"""Importing large libraries quickly."""

import gc
import importlib
import sys
from types import ModuleType


def imported(name: str) -> ModuleType:
    """`import_module`, but the garbage collector does not search what it makes, which all stays in use."""
    if name in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        if not gc.get_freeze_count():  # otherwise the program has frozen objects of its own
            gc.freeze()
            gc.unfreeze()  # this leaves them in the oldest generation
        gc.enable()
