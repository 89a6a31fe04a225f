"""Importing large libraries quickly."""

import gc
import importlib
import sys
import time
from types import ModuleType

#: A file that changes after this may differ from the module in memory.
FIRST_IMPORTED = time.time()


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
