"""MkDocs hooks: the pages that follow from the product itself, and the results and figures of the guides."""

import contextlib
import inspect
import re
import tempfile
import textwrap
from collections.abc import Iterator
from pathlib import Path

from examples import BLOCK, Examples, run_command
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import kermack
from kermack.cli import app
from kermack.views.text.analysis import opening

ROOT = Path(__file__).parents[2]
#: A figure that a guide saves is shown below its code. The comment describes it to those who cannot see it.
_FIGURE = re.compile(r'"([\w-]+\.png)"\)  # (.*)')
#: The gallery opens with these.
_SIMPLEST = ("sir", "boarding-school", "seir-ages", "vector-host", "linked-towns", "measles-seasonal")


def _with_results(name: str, text: str) -> str:
    examples = Examples(name)

    def shown(block: re.Match[str]) -> str:
        printed = examples.run(block[1], block[2])
        output = [f"```{{.text .output .no-copy}}\n{printed}```"] if printed else []
        code = _FIGURE.sub(r'"\1")', block[0])
        return "\n\n".join([code, *output, *(f"![{y}]({x})" for x, y in _FIGURE.findall(block[2]))])

    return BLOCK.sub(shown, text)


def _gallery() -> Iterator[str]:
    yield "# Gallery"
    yield "These models ship with Kermack. Use one by its name, as in `kermack run sir`, or copy its text."
    for name in dict.fromkeys([*_SIMPLEST, *kermack.models()]):
        model = kermack.load(name)
        method = "binomial" if model.structure.gamma_noises else "sde" if model.structure.noises else "ode"
        kermack.save(kermack.plot_flows(model), f"{name}-flows.png")
        kermack.save(kermack.plot(kermack.simulate(model, method=method, seed=1)), f"{name}-run.png")
        yield f"## {name}"
        yield f"**{model.title}.** {' '.join(opening(kermack.analyze(model)))}"
        for kind in ("flows", "run"):
            yield f"![The {kind} of {name}](gallery/{name}-{kind}.png){{ loading=lazy }}"
        yield '??? note "The model file"\n\n' + textwrap.indent(f"```epi\n{model.text}```", "    ")


def _commands() -> Iterator[str]:
    yield "# Commands"
    yield "Each is from `kermack COMMAND --help`. MODEL is a file, or a name in the [gallery](gallery.md)."
    for name in (x.callback.__name__ for x in app.registered_commands if x.callback):
        yield f"## {name}\n\n```text\n{run_command(name, '--help')}```"


def _api(title: str, *, classes: bool) -> Iterator[str]:
    yield f"# {title}"
    yield "Each is a name in `kermack`. The examples take `kermack`, `numpy` and `pandas` to be imported."
    for name in kermack.__all__:
        item = getattr(kermack, name)
        if inspect.isclass(item) if classes else inspect.isfunction(item):
            yield f"::: {item.__module__}.{name}"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def add(name: str, content: str | bytes) -> None:
        files.append(File.generated(config, name, content=content))

    def add_figures(folder: str) -> None:
        for figure in list(Path().glob("*.png")):
            add(f"{folder}/{figure.name}", figure.read_bytes())
            figure.unlink()

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in [x for x in files.documentation_pages() if x.src_uri.startswith("guides/")]:
            page.content_string = _with_results(page.src_uri, page.content_string)
        add_figures("guides")
        add("gallery.md", "\n\n".join(_gallery()))
        add_figures("gallery")
    add("commands.md", "\n\n".join(_commands()))
    add("functions.md", "\n\n".join(_api("Python functions", classes=False)))
    add("results.md", "\n\n".join(_api("Python results", classes=True)))
    add("contributing.md", (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").replace("](docs/", "]("))
    return files
