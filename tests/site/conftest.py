"""A headless Chromium, and the notebooks that the browser tests open."""

import os
import re
import shutil
from collections import defaultdict
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # Playwright's own blocking would turn the cache off
]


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
    return require("npm")


# Playwright keeps an event loop running in this thread, so it is stopped before another module's tests begin.
@pytest.fixture(scope="module")
def window(chromium):
    """One window for a module's tabs, so that they share its cache."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        yield browser.new_context(viewport={"width": 1440, "height": 900})


def new_tab(window):
    """A page that reaches loopback alone. Its `problems` list its script errors and outside requests."""
    page = window.new_page()
    page.problems = []

    def note(request):
        if re.match(r"https?://(?!127\.0\.0\.1:)", request.url):
            page.problems.append(f"outside request: {request.url}")

    page.on("request", note)
    page.on("pageerror", lambda error: page.problems.append(f"script error: {error}"))
    return page


@pytest.fixture
def tab(window):
    with new_tab(window) as page:
        yield page


@pytest.fixture(scope="module")
def shared_tab(window):
    """One tab for many pages, since opening a tab takes longer than checking a page.

    Leaving a page cuts its requests short, so `failed` lists each failed request under the page that made it.
    """
    with new_tab(window) as page:
        made_by, page.failed = {}, defaultdict(list)
        page.on("request", lambda request: made_by.update({request: page.url}))
        page.on("requestfailed", lambda request: page.failed[made_by[request]].append(request.url))
        page.on("response", lambda reply: reply.status < 400 or page.problems.append(f"{reply.status}: {reply.url}"))
        yield page
