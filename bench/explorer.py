"""From the move of a slider to the new picture and thresholds, in Chromium."""

import re
import shutil
import signal
import statistics
import subprocess
import sys
from collections.abc import Iterator

from playwright.sync_api import sync_playwright
from timing import Row

_MOVE = """async (value) => {
  const changed = (id) => new Promise((done) =>
    new MutationObserver(done).observe(document.getElementById(id), { childList: true }));
  const panes = [changed("curves"), changed("findings")];
  const slider = document.querySelector("[data-name=kappa] [type=range]"), began = performance.now();
  slider.value = value;
  slider.dispatchEvent(new Event("input", { bubbles: true }));
  await Promise.all(panes);
  await document.querySelector("#curves img").decode();
  await new Promise(requestAnimationFrame);
  return (performance.now() - began) / 1000;
}"""


def explorer() -> Iterator[Row]:
    command = [sys.executable, "-m", "kermack", "explore", "seirs-growing", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server, sync_playwright() as driver:
        try:
            tab = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
            tab.goto(re.search(r"http://\S+", server.stdout.readline())[0])
            for part in ("#curves img", "#findings .cards"):
                tab.wait_for_selector(part, timeout=120_000)
            seconds = [tab.evaluate(_MOVE, kappa) for kappa in range(6, 46, 2)]
        finally:
            server.send_signal(signal.SIGINT)
    yield Row(
        "explorer, a slider move to the redrawn page (median of 20)",
        "s",
        statistics.median(seconds),
    )
