"""A process that works for the explorer, so that a slow model can be stopped and the page lives on."""

import asyncio
import contextlib
import logging
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import time
from typing import Any

from kermack.errors import KermackError, held_warnings
from kermack.views.explorer.request import SOURCE_NAME, Scene

Answer = dict[str, Any]


class Worker:
    """Does one task at a time. It starts when it is first needed, and again after it was stopped."""

    def __init__(self, limit: float) -> None:
        self._limit, self._turn = limit, asyncio.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._began = 0.0
        #: The scene in hand, once the process is ready for it.
        self.scene: Scene | None = None

    def start(self) -> "subprocess.Popen[bytes]":
        if self._process is None or self._process.poll() is not None:
            # -P keeps the user's folder off the path, where a file could stand in for a library.
            command = [sys.executable, "-P", "-c", f"from {__name__} import work; work()"]
            self._process, self._ready = (
                subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE),
                False,
            )
        return self._process

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    @property
    def busy_for(self) -> float:
        return 0.0 if self.scene is None else time.monotonic() - self._began

    def _exchange(self, task: str, scene: Scene) -> Answer:
        process, timer = self.start(), threading.Timer(self._limit, self.stop)
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            self._ready = self._ready or pickle.load(process.stdout)
            self.scene, self._began = scene, time.monotonic()
            timer.start()
            pickle.dump((task, scene), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)  # type: ignore[no-any-return]
        except (OSError, EOFError, pickle.UnpicklingError):
            self.stop()
            if self.busy_for < self._limit:
                return {"error": "The work on this model was cut off. It may need more memory than there is."}
            advice = "Shorten the run, raise --time-limit, or use 'kermack run'."
            return {"error": f"This took more than {self._limit:g} seconds, and was stopped. {advice}"}
        finally:
            timer.cancel()
            self.scene = None

    async def ask(self, task: str, scene: Scene) -> Answer:
        """The answer of the function `task` in `panes`, with its `warnings`; or an `error` and its `line`."""

        async def in_turn() -> Answer:
            async with self._turn:
                return await asyncio.to_thread(self._exchange, task, scene)

        # A page that closes must not hand the pipes on while an answer is still to come.
        return await asyncio.shield(in_turn())


def _answer(task: Any, scene: Scene) -> Answer:
    with held_warnings() as warnings:
        try:
            answer: Answer = task(scene)
        except KermackError as error:
            place = re.match(rf"{SOURCE_NAME}:(\d+):", str(error))
            answer = {"error": str(error), "line": place and int(place[1])}
        except Exception as error:
            logging.getLogger("kermack").exception("The explorer failed on a model.")
            answer = {"error": f"Kermack failed on this model ({type(error).__name__}). See the terminal."}
    return answer | {"warnings": list(dict.fromkeys(warnings))}


def work() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the server's to handle
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # nothing that a library prints may reach the pipe
    from kermack.views.explorer import panes

    with contextlib.suppress(EOFError, BrokenPipeError):
        answer: Any = True
        while True:
            pickle.dump(answer, answers)
            answers.flush()
            task, scene = pickle.load(sys.stdin.buffer)
            answer = _answer(getattr(panes, task), scene)
