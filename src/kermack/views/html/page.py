"""Self-contained HTML pages. Templates escape everything, so what a model says stays text."""

import base64
import contextlib
import functools
import importlib.metadata
import io
import platform
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import escape

from kermack.errors import held_warnings, warn
from kermack.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


#: The most characters of a model's text that a page shows.
LONGEST_TEXT = 200_000


@dataclass(frozen=True)
class Page:
    """A web page that opens offline. `kermack.save(page, "name.html")` writes it, and a notebook shows it.

    Attributes:
        title: The page's title.
        html: The whole page, with its figures inside it.
    """

    title: str
    html: str = field(repr=False)

    def _repr_html_(self) -> str:
        return (
            f'<iframe sandbox srcdoc="{escape(self.html)}" style="width:100%;height:640px;border:0"></iframe>'
        )


@dataclass(frozen=True)
class Picture:
    """A figure as the source of an image, for the template macro `picture`."""

    source: str = field(repr=False)
    caption: str
    inches: float


def picture(figure: "Figure", caption: str, *, outlined: bool = True, titled: bool = True) -> Picture:
    """Letters that are not `outlined` are quicker to draw, but depend on the reader's fonts. Unless
    `titled`, the figure is cut off below its title."""
    import matplotlib
    from matplotlib.backends.backend_agg import RendererAgg
    from matplotlib.transforms import Bbox

    from kermack.views.plots.style import DRAWING, settled

    buffer = io.BytesIO()
    settings: Any = {"svg.hashsalt": "kermack", "svg.fonttype": "path" if outlined else "none"}
    with DRAWING, matplotlib.rc_context(settings), contextlib.ExitStack() as undo:
        top = settled(figure).get_figheight()
        for title in figure.texts if not titled else ():
            # Left to itself, a text is measured as it was last saved.
            extent = title.get_window_extent(RendererAgg(1, 1, figure.dpi))  # type: ignore[no-untyped-call]
            top = min(top, extent.y0 / figure.dpi) if title.get_text() else top
            undo.callback(title.set_visible, True)
            title.set_visible(False)
        figure.savefig(
            buffer,
            format="svg",
            bbox_inches=None if titled else Bbox.from_extents(0, 0, figure.get_figwidth(), top),
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return Picture(source, caption, figure.get_figwidth())


@contextlib.contextmanager
def collecting(warnings: list[str]) -> Iterator[None]:
    """Warnings go into the page as well as to the user."""
    messages: list[str] = []
    try:
        with held_warnings() as messages:
            yield
    finally:
        for message in (x for x in messages if x not in warnings):
            warnings.append(message)
            warn(message)


def software() -> str:
    libraries = (f"{name} {importlib.metadata.version(name)}" for name in ("numpy", "scipy", "llvmlite"))
    return f"Python {platform.python_version()}, {', '.join(libraries)}."


@functools.cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("kermack.views.html"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def fragment(template: str, **context: Any) -> str:
    return _templates().get_template(template).render(version=__version__, **context)


def page(template: str, title: str, **context: Any) -> Page:
    """The template extends `page.html`."""
    return Page(title, fragment(template, title=title, **context))
