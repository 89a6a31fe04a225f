"""The explorer's page."""

from collections.abc import Iterable

from htmltools import Tag
from shiny import ui

DOWNLOADS = {"model_file": "Model", "data_file": "Data", "report_file": "Report"}


def layout(names: Iterable[str], chosen: str) -> Tag:
    tags = ui.tags
    editor = tags.textarea(
        {"aria-label": "Model text"},
        id="text",
        wrap="off",
        spellcheck="false",
        autocomplete="off",
        autocapitalize="off",
    )
    head = ui.head_content(
        tags.link(rel="icon", href="data:,"),
        tags.link(rel="stylesheet", href="explorer.css"),
        tags.script(src="explorer.js", defer=True),
    )
    header = tags.header(
        tags.b("Kermack"),
        ui.input_select("choice", "Model", list(names), selected=chosen, width="auto"),
        tags.div(
            tags.span("Download"),
            *(ui.download_link(x, label) for x, label in DOWNLOADS.items()),
            id="downloads",
        ),
    )
    options = tags.div(
        ui.input_checkbox("fractions", "Fractions", width="auto"),
        ui.input_checkbox("log", "Log scale", width="auto"),
        ui.input_checkbox("random", "Random runs", width="auto"),
        ui.input_checkbox("pin", "Pin as baseline", width="auto"),
        ui.input_numeric("until", "Until", None, width="auto"),  # type: ignore[arg-type]
        id="options",
    )
    values = tags.section(
        tags.div(tags.h2("Parameters"), tags.button("Reset", id="reset", type="button"), class_="heading"),
        tags.div(id="parameters"),
        tags.h2("Starting values"),
        tags.div(id="start"),
        tags.p(id="left-out", class_="quiet"),
        id="values",
    )
    return ui.page_fluid(
        head,
        header,
        tags.main(
            tags.div(id="findings", class_="pane stale"),
            tags.section(tags.div(id="curves", class_="pane stale"), id="chart"),
            options,
            values,
            tags.section(
                tags.div(id="messages", role="status"),
                tags.div(tags.div({"aria-hidden": "true"}, id="gutter"), editor, id="editor"),
                id="source",
            ),
        ),
        title="Kermack",
        lang="en",
    )
