"""The examples of the README and the reference pages run. Those of the guides run when the site is built."""

import re

import pytest
from examples import BLOCK, Examples
from support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.filterwarnings("ignore::kermack.KermackWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples, text = Examples(page.name), page.read_text(encoding="utf-8")
    for language, block in BLOCK.findall(text):
        examples.run(language, block)
    # MkDocs checks the links of the site's own pages.
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text) if page.parent == ROOT else ():
        assert (ROOT / target).exists()


def test_an_example_whose_output_has_changed_is_noticed():
    examples = Examples("page")
    examples.run("sh", "kermack critical sir beta\n")
    with pytest.raises(RuntimeError, match="is not in"):
        examples.run("text", "beta = 12345\n")


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [x.name for x in ROOT.glob("docs/*.md") if f"docs/{x.name}" not in readme] == ["index.md"]


def test_the_bibliography_has_every_work_that_the_source_cites():
    def words(text):
        return " ".join(re.findall(r"\w+", text.lower()))

    listed = words((ROOT / "docs/bibliography.md").read_text(encoding="utf-8"))
    source = " ".join(x.read_text(encoding="utf-8") for x in ROOT.glob("src/**/*.py"))
    cited = re.findall(r'[\s(](?:19|20)\d\d\)?,[\s#:]+"([^"]+)"', source)
    assert len(cited) > 40
    assert [x for x in cited if words(x) not in listed] == []
