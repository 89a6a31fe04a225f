"""Running the examples of a page of the manual, for the site and for the tests.

Blocks run in order, in the current folder. One that opens with `# name.ext` is saved under that name. Each
line of a `text` block that follows commands must be in their output.
"""

import contextlib
import io
import re
import shlex
import sys
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import kermack
from kermack.cli import main

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def run_command(*arguments: str) -> str:
    """What the command printed. It must succeed."""
    output = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["kermack", *arguments]),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
        warnings.catch_warnings(),
    ):
        try:
            main()
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(
                    f"kermack {shlex.join(arguments)}: {stop.code}\n{output.getvalue()}"
                ) from None
    return output.getvalue()


class Examples:
    def __init__(self, page: str) -> None:
        self._page = page
        self._names: dict[str, Any] = {}
        self._printed: str | None = None

    def run(self, language: str, block: str) -> str:
        """Run one block. For Python, return what it printed and what it warned of."""
        printed, self._printed = self._printed, None
        if language != "python" and (named := re.match(r"# ([\w-]+\.\w+)\n", block)):
            Path(named[1]).write_text(block if language == "epi" else block[named.end() :], encoding="utf-8")
        if language == "python":
            with (
                contextlib.redirect_stdout(io.StringIO()) as output,
                warnings.catch_warnings(record=True) as caught,
            ):
                warnings.simplefilter("always", kermack.KermackWarning)
                exec(compile(block, self._page, "exec"), self._names)
            return "".join(dict.fromkeys(f"warning: {x.message}\n" for x in caught)) + output.getvalue()
        if language == "epi":
            kermack.parse(block)
        elif language == "sh":
            # The whole reproduction and the explorer have tests of their own.
            if lines := re.findall(r"^kermack (?!reproduce|explore)(.*)", block, re.MULTILINE):
                self._printed = "".join(run_command(*shlex.split(x, comments=True)) for x in lines)
        elif language == "text" and printed is not None:
            for line in block.splitlines():
                if " ".join(line.split()) not in " ".join(printed.split()):
                    raise RuntimeError(f"{self._page}: {line!r} is not in\n{printed}")
        return ""
