"""The command `explore`."""

import sys
from typing import Annotated

import typer

from kermack.cli.options import Settings, load_model
from kermack.errors import KermackError


def explore(
    model: Annotated[str, typer.Argument(help="A model file, or a name from the catalogue.")] = "sir",
    settings: Settings = None,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Any other lets others in.")
    ] = "127.0.0.1",
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="By default 8470, or else a free one.")
    ] = None,
    time_limit: Annotated[
        float, typer.Option(min=1, max=86400, help="Seconds after which work on a model is stopped.")
    ] = 40,
    browser: Annotated[bool, typer.Option(help="Open the page, when started from a terminal.")] = True,
) -> None:
    """Change a model's text and values in the browser, and watch its curves and thresholds follow."""
    try:
        import shiny  # noqa: F401
    except ImportError:
        raise KermackError(
            'the explorer needs Shiny. Install it with: pip install "kermack[explorer]"'
        ) from None
    from kermack.catalog import shipped_files
    from kermack.views.explorer.request import Draft
    from kermack.views.explorer.server import draft_of, serve

    def announce(address: str) -> None:
        import threading
        import webbrowser

        print(f"The explorer is at {address} (Ctrl-C stops it)", flush=True)
        if browser and sys.stdout.isatty():
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    drafts = {x.stem: Draft(x.read_text(encoding="utf-8"), x.parent, None) for x in shipped_files()}
    drafts[model] = draft_of(load_model(model, settings))
    serve(drafts, model, host=host, port=port, limit=time_limit, announce=announce)
