"""A headless Chromium, and the notebooks that the browser tests open."""

import os
import re
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
expect.set_options(timeout=30_000)  # as long as a click waits: the other worker may be using both cores


def pytest_configure(config):
    config.addinivalue_line("markers", "lab: starts a real JupyterLab; run by `make test-lab`")


def require(*names):
    for name in names:
        if path := shutil.which(name):
            return path
    stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    stop(f"{names[0]} is not on PATH")


@pytest.fixture(scope="session")
def nbs():
    return Path(__file__).parents[2] / "nbs"


@pytest.fixture(params=["figure_1", "table_1", "table_2", "figure_2", "table_3"])
def paper_notebook(request, nbs):
    found = list(nbs.glob(f"paper/*{request.param}.ipynb"))
    assert len(found) == 1, f"nbs/paper needs one notebook for {request.param}"
    return found[0]


@pytest.fixture(scope="session")
def chromium():
    return require("chromium", "chromium-browser")


@pytest.fixture(scope="session")
def site_tools(chromium):
    return require("npm", "quarto")


# Playwright keeps an event loop running in this thread, so it is stopped before another module's tests begin.
@pytest.fixture(scope="module")
def window(chromium):
    """One window for a module's tabs, since a window of its own for each would take longer than most tests."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        yield browser.new_context(viewport={"width": 1440, "height": 900})


@pytest.fixture
def tab(window):
    """A page that reaches loopback alone. `tab.problems` lists its script errors and outside requests."""
    page = window.new_page()
    page.problems = []

    def refuse(route):
        page.problems.append(f"outside request: {route.request.url}")
        route.abort()

    page.route(re.compile(r"^https?://(?!127\.0\.0\.1:)"), refuse)
    page.on("pageerror", lambda error: page.problems.append(f"script error: {error}"))
    yield page
    page.close()
