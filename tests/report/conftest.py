import os
import shutil

import numpy as np
import pandas as pd
import pytest

import epijax as ej

OFFLINE = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)


@pytest.fixture(scope="package")
def markup():
    """A name that would run, and ask for a file beside the page, if it were taken for HTML."""
    return '</script></pre></title><img src=stray.png onerror="window.ran=1"> &amp; $x^$'


@pytest.fixture(scope="package")
def towns(markup):
    """33 regions: 30 sound, 2 with a lone outlier and so a caution, and 1 whose counts are impossible."""
    rng, days = np.random.default_rng(0), np.arange(12)
    counts = {f"town {number}": rng.poisson(20 * number * np.exp(0.1 * days)) for number in range(1, 31)}
    counts |= {name: np.where(days == 5, 400, 20 + 3 * days) for name in (markup, "Zürich")} | {"void": -1 - days}
    dates = pd.date_range("2021-03-01", periods=len(days))
    frame = pd.concat(pd.DataFrame({"place": name, "date": dates, markup: each}) for name, each in counts.items())
    data = ej.read(frame, time="date", region="place")
    return ej.fit_regions(ej.Problem(f"y = a * exp(r * t)  # {markup}", data, f"`{markup}` ~ poisson(y)"))


@pytest.fixture(scope="package")
def browser():
    if (path := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("chromium is not on PATH")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=OFFLINE, chromium_sandbox=not is_root)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    """Opens a file. By the end of the test it must have asked for nothing else, and logged and run nothing."""
    page, requests, messages, visited = browser.new_page(), [], [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: messages.append(message.text))
    page.on("pageerror", lambda error: messages.append(str(error)))

    def go(path):
        visited.append(path.as_uri())
        page.goto(path.as_uri())
        return page

    yield go
    has_run = page.evaluate("window.ran")
    page.close()
    assert [url for url in requests if not url.startswith("data:")] == visited
    assert (messages, has_run) == ([], None)
