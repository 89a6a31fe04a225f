"""The examples of the README and the manual run, page by page, in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest
from support import ROOT

import kermack

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, command):
    """A block that opens with `# name.ext` is saved under that name. Lines of a `text` block that follows commands are in their output."""
    names, printed = {}, None
    text = page.read_text(encoding="utf-8")
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language != "python" and (named := re.match(r"# ([\w-]+\.\w+)\n", block)):
            Path(named[1]).write_text(block if language == "epi" else block[named.end() :], encoding="utf-8")
        if language == "epi":
            assert kermack.parse(block).start
        elif language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif language == "text" and printed is not None:
            for line in block.splitlines():
                assert " ".join(line.split()) in " ".join(printed.split())
        printed = None
        for line in block.splitlines() if language == "sh" else ():
            # The whole reproduction and the explorer have tests of their own.
            if re.match(r"kermack (?!reproduce|explore)", line):
                result = command(*shlex.split(line, comments=True)[1:])
                assert result.status == 0, result.err
                printed = (printed or "") + result.out + result.err
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
