"""One open page of the explorer: from its inputs to scenes, and from answers back to it."""

import asyncio
import math
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from shiny import Inputs, Outputs, Session, reactive, render, ui

from kermack.errors import KermackError
from kermack.views.explorer.request import Change, Draft, Scene
from kermack.views.explorer.worker import Worker

#: Work on a text that has since been edited is given up after this many seconds.
_PATIENCE = 3.0
_FILES = {"model_file": "model.epi", "data_file": "run.csv", "report_file": "report.html"}


@dataclass(frozen=True)
class Site:
    """What all pages of one server share."""

    drafts: Mapping[str, Draft]
    #: The folder that the server was started in.
    home: Path
    curves: Worker
    findings: Worker
    files: Worker

    def stop(self) -> None:
        for worker in (self.curves, self.findings, self.files):
            worker.stop()

    def draft(self, choice: str, text: str, changes: tuple[Change, ...]) -> Draft:
        """Only the text that the server was given may read tables from outside its folder."""
        offered = self.drafts[choice]
        if text == offered.text:
            return replace(offered, changes=changes)
        folder = offered.folder if offered.folder.resolve().is_relative_to(self.home) else self.home
        return Draft(text, folder, self.home, changes)


class _Feed:
    """Keeps some panes up to date. Scenes that were overtaken while it worked are skipped."""

    def __init__(self, session: Session, worker: Worker, tasks: tuple[str, ...]) -> None:
        self._session, self._worker, self._tasks = session, worker, tasks
        self._wanted: asyncio.Queue[Scene] = asyncio.Queue()
        self._latest: Scene | None = None
        session.on_ended(asyncio.create_task(self._follow()).cancel)  # type: ignore[arg-type]

    def show(self, scene: Scene) -> None:
        if scene != self._latest:
            self._latest = scene
            self._wanted.put_nowait(scene)

    async def _follow(self) -> None:
        while True:
            scene = await self._wanted.get()
            if not self._wanted.empty():
                continue
            for task in self._tasks:
                await self._session.send_custom_message("working", {"pane": task})
                asked = asyncio.create_task(self._worker.ask(task, scene))
                while not (await asyncio.wait([asked], timeout=0.25))[0]:
                    if (
                        self._edited(scene)
                        and self._worker.scene is scene
                        and self._worker.busy_for > _PATIENCE
                    ):
                        self._worker.stop()
                if self._edited(scene):
                    break
                await self._session.send_custom_message("pane", {"pane": task, **asked.result()})

    def _edited(self, scene: Scene) -> bool:
        return self._latest is not None and self._latest.draft.text != scene.draft.text


def _number(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def serve_page(site: Site, inputs: Inputs, outputs: Outputs, session: Session) -> None:
    charts, theory = (
        _Feed(session, site.curves, ("sliders", "curves")),
        _Feed(session, site.findings, ("findings",)),
    )
    baseline: reactive.Value[Draft | None] = reactive.Value(None)

    @reactive.calc
    def draft() -> Draft:
        state = inputs.draft()
        changes = tuple(
            Change(str(x["name"]), float(x["value"]), float(x["written"])) for x in state["changes"]
        )
        return site.draft(state["choice"], str(state["text"]), changes)

    @reactive.calc
    def scene() -> Scene:
        view = inputs.view()
        return Scene(
            draft(),
            baseline(),
            until=_number(inputs.until()),
            fractions=bool(inputs.fractions()),
            log=bool(inputs.log()),
            random=bool(inputs.random()),
            hidden=tuple(map(str, view["hidden"])),
            width=min(max(int(view["width"]), 280), 1600),
        )

    @reactive.effect
    async def choose() -> None:
        chosen = site.drafts[inputs.choice()]
        state = {
            "choice": inputs.choice(),
            "text": chosen.text,
            "changes": [x._asdict() for x in chosen.changes],
        }
        ui.update_numeric("until", value="")  # type: ignore[arg-type]
        await session.send_custom_message("model", state)

    @reactive.effect(priority=1)
    @reactive.event(inputs.pin)
    def pin() -> None:
        baseline.set(draft() if inputs.pin() else None)

    @reactive.effect
    def redraw() -> None:
        charts.show(scene())
        theory.show(Scene(draft(), baseline()))

    def offer(task: str, name: str) -> None:
        @outputs(id=task)
        @render.download_link(filename=name)
        async def download() -> AsyncIterator[str]:
            answer = await site.files.ask(task, scene())
            if "error" in answer:
                await session.send_custom_message("pane", {"pane": "download", **answer})
                raise KermackError(answer["error"])
            yield answer["text"]

    for task, name in _FILES.items():
        offer(task, name)
