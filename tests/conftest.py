import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import pytest

# Tests run side by side, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A job started in the background ignores Ctrl-C, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)
# The same examples on every run. More of them find more: KERMACK_MUTATIONS=500 make test.
hypothesis.settings.register_profile(
    "kermack",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("KERMACK_MUTATIONS", "20")),
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("kermack")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _no_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _no_skip((yield))


def _no_skip(report):
    """`.ci/run` installs every tool. So a test may skip only for want of ../shared, which cannot be shipped."""
    excused = "absent" in str(report.longrepr) and not (Path(__file__).parents[2] / "shared").is_dir()
    if report.skipped and os.environ.get("KERMACK_SKIP_NOTHING") and not excused:
        report.outcome = "failed"
    return report


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run the command line in this process, in an empty folder."""
    from kermack.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["kermack", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        code = stop.value.code
        return SimpleNamespace(
            status=1 if isinstance(code, str) else code or 0,
            out=out,
            err=err + (code if isinstance(code, str) else ""),
        )

    return run


@pytest.fixture(scope="session")
def chromium():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("Chromium is not on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def tab(chromium):
    """A browser tab that notes its requests and its errors."""
    tab = chromium.new_page(viewport={"width": 900, "height": 900})
    tab.asked, tab.errors = [], []
    tab.on("request", lambda request: tab.asked.append(request.url))
    tab.on("pageerror", lambda error: tab.errors.append(error))
    tab.on(
        "console",
        lambda message: message.type == "error" and tab.errors.append((message.text, message.location)),
    )
    yield tab
    tab.close()


@pytest.fixture
def typeset(tmp_path):
    """Compile a.tex once. Nothing may run off the page, and no file of the folder may be read."""
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is not on the PATH")

    def run():
        (tmp_path / "secret.tex").write_text(r"\errmessage{the model's text was run}")
        arguments = [
            "pdflatex",
            "-interaction=nonstopmode",
            "-halt-on-error",
            "-no-shell-escape",
            "-draftmode",
            "a.tex",
        ]
        done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, check=False, timeout=120)
        log = (tmp_path / "a.log").read_text(encoding="latin-1")
        assert done.returncode == 0, log[-2000:]
        assert [x for x in re.findall(r"Overfull \\[hv]box \(([\d.]+)pt", log) if float(x) > 3] == []
        assert not re.search("Missing character|Float too large|invalid in math mode", log)
        return " ".join((tmp_path / "a.tex").read_text(encoding="utf-8").split())

    return run
