"""The explorer, as a real server on loopback and a page in Chromium."""

import asyncio
import contextlib
import http.client
import io
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from support import SIR, close

import kermack

pytest.importorskip("shiny")
WAIT = 120_000


@contextlib.contextmanager
def explorer(folder, *arguments):
    command = [sys.executable, "-m", "kermack", "explore", "--port", "0", *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield re.search(r"http://\S+", server.stdout.readline())[0]
            server.send_signal(signal.SIGINT)
            assert server.wait(30) == 0
        finally:
            server.kill()


def sees(tab, selector, words):
    from playwright.sync_api import expect

    expect(tab.locator(selector).first).to_contain_text(words, timeout=WAIT)


def download(tab, label):
    with tab.expect_download(timeout=WAIT) as started:
        tab.locator("#downloads").get_by_text(label, exact=True).click()
    return started.value.path().read_text(encoding="utf-8")


def test_a_visitor_crosses_the_threshold_breaks_and_mends_the_model_and_downloads(tab, tmp_path):
    home = tmp_path / "home"
    home.mkdir()
    (tmp_path / "secret.csv").write_text("age,k\na,4242\n")
    regime, slider = "[data-label=Regime]", tab.get_by_label("beta slider")
    with explorer(home, "sir", "--set", "gamma=0.15") as address:
        tab.goto(address)
        sees(tab, "[data-label=R0] b", "2")
        sees(tab, regime, "outbreak")
        tab.get_by_label("Pin as baseline").check()
        sees(tab, regime, "baseline: outbreak")
        slider.fill("0.12")
        sees(tab, f"{regime} b", "dies-out")
        sees(tab, "[data-label=R0] b", "0.8")
        assert tab.locator("[data-name=beta] [type=number]").input_value() == "0.12"
        for option in ("Random runs", "Log scale", "Fractions"):
            tab.get_by_label(option).check()
        sees(tab, "#curves", "Dashed: the baseline. Thin: 10 random runs")

        text = tab.locator("#text").input_value()
        tab.locator("#text").fill(text.replace("gamma * I", "gama * I"))
        sees(tab, "#messages .error", "Did you mean 'gamma'?")
        assert tab.locator("#gutter .wrong").inner_text() == str(
            text[: text.index("gamma * I")].count("\n") + 1
        )
        tab.locator("#text").fill('index age = a\nparameters k[age] = table("../secret.csv")\n' + text)
        sees(tab, "#messages .error", "outside")
        tab.locator("#text").fill(
            re.sub("title .*", 'title "<img src=x>"', text.replace("gamma * I", "gamma * I / 2"))
        )
        sees(tab, "[data-label=R0] b", "1.6")
        sees(tab, "#findings h1", "<img src=x>")
        tab.locator("#messages .error").wait_for(state="detached", timeout=WAIT)

        assert "R0 = 1.6." in download(tab, "Report")
        assert close(1.6) == kermack.analyze(kermack.parse(download(tab, "Model"))).R0
        assert pd.read_csv(io.StringIO(download(tab, "Data"))).N.values == close(1000)
        tab.get_by_label("Model", exact=True).select_option("seirs-growing")
        sees(tab, "[data-label=R2] b", "1.086")
        assert tab.errors == []
        assert [url for url in tab.asked if not url.startswith((address, "data:"))] == []


def test_only_the_explorers_own_page_is_answered(tmp_path):
    with explorer(tmp_path) as address:
        assert address.startswith("http://127.0.0.1:")
        for headers, status in (
            ({}, 200),
            ({"Host": "other.example"}, 403),
            ({"Origin": "http://other.example"}, 403),
        ):
            with contextlib.closing(
                http.client.HTTPConnection(address.removeprefix("http://"))
            ) as connection:
                connection.request("GET", "/", headers=headers)
                assert connection.getresponse().status == status


def test_a_slow_model_is_stopped_and_the_next_one_is_answered(tmp_path):
    from kermack.views.explorer.request import Draft, Scene
    from kermack.views.explorer.worker import Worker

    slow = "index k = 1..300\nvariables x[k] = 1, y[k] = 0\nx[i]' = 1e4 * y[i] for i in k\ny[i]' = -1e4 * x[i] for i in k\nrun 0 to 1e4"

    async def ask():
        worker = Worker(3)
        try:
            return [
                await worker.ask(task, Scene(Draft(text, tmp_path, tmp_path)))
                for task, text in (("curves", slow), ("sliders", SIR))
            ]
        finally:
            worker.stop()

    # Playwright may hold this thread's loop.
    with ThreadPoolExecutor() as pool:
        stopped, answered = pool.submit(asyncio.run, ask()).result()
    assert "more than 3 seconds" in stopped["error"]
    assert [x["name"] for x in answered["controls"]] == ["beta", "gamma", "S", "I", "R"]


def test_a_slider_value_lapses_when_the_text_gives_another(tmp_path):
    from kermack.views.explorer.request import Change, Draft

    changes = (Change("beta", 0.5, 0.3), Change("gamma", 0.4, 0.1), Change("gone", 1, 2))
    edited = Draft(SIR.replace("beta = 0.3", "beta = 0.9"), tmp_path, tmp_path, changes)
    assert edited.model().parameters == {"beta": 0.9, "gamma": 0.4}


def test_listening_beyond_loopback_gives_a_warning(monkeypatch):
    from kermack.views.explorer import server

    class Listener(contextlib.nullcontext):
        def __enter__(self):
            return self

        def getsockname(self):
            return "0.0.0.0", 8470

    monkeypatch.setattr(server, "_listener", lambda host, port: Listener())
    with pytest.raises(kermack.KermackWarning, match="no password"):
        server.serve({}, "sir", host="0.0.0.0", port=None, limit=1, announce=print)
