"""The built site, read in a browser from a folder below the server's root, as on GitHub Pages."""

import re
from functools import cache, partial
from html.parser import HTMLParser
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from urllib.parse import unquote, urlsplit

import pytest

from dynsamp.site.build import build
from dynsamp.site.pages import SECTIONS, notebooks, page_name

PAGES = [page_name(name).replace(".ipynb", ".html") for name in notebooks(Path(__file__).parents[2] / "nbs")]
PROSE = """() => {
    const body = document.body.cloneNode(true);
    body.querySelectorAll('pre, code, script, style, math, .katex').forEach(node => node.remove());
    return body.textContent;
}"""


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


class Anchors(HTMLParser):
    def __init__(self):
        super().__init__()
        self.ids = set()

    def handle_starttag(self, tag, attrs):
        self.ids.add(dict(attrs).get("id"))


@cache
def anchors(path):
    parser = Anchors()
    parser.feed(path.read_text(encoding="utf-8"))
    return parser.ids


@pytest.fixture(scope="session")
def served(site_tools, nbs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    build(nbs, folder / "dynsamp")
    return folder


@pytest.fixture(scope="module")
def site(served):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=served)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/dynsamp"
        server.shutdown()


def broken_links(tab, served):
    for link in set(tab.eval_on_selector_all("a[href]", "links => links.map(link => link.href)")):
        url = urlsplit(link)
        if url.hostname == "127.0.0.1":
            path = served / unquote(url.path).lstrip("/")
            path = path / "index.html" if path.is_dir() else path
            if not path.is_file() or (url.fragment and unquote(url.fragment) not in anchors(path)):
                yield link


def changes_frame(control, frame):
    """Whether some value of this control shows another frame. The control is put back."""
    start, before = control.input_value(), frame.inner_html()
    is_slider = control.get_attribute("type") == "range"
    count = int(control.get_attribute("max")) + 1 if is_slider else control.locator("option").count()
    move = control.fill if is_slider else control.select_option
    changed = False
    for value in map(str, range(count)):
        move(value)
        if changed := frame.inner_html() != before:
            break
    frame.evaluate("frame => Promise.all([...frame.querySelectorAll('img')].map(image => image.decode()))")
    move(start)
    assert frame.inner_html() == before
    return changed


@pytest.mark.parametrize("name", PAGES)
def test_page_is_sound(tab, site, served, name):
    tab.on("requestfailed", lambda request: tab.problems.append(f"failed: {request.url}"))
    tab.on("response", lambda reply: reply.status < 400 or tab.problems.append(f"{reply.status}: {reply.url}"))
    assert tab.goto(f"{site}/{name}").ok
    assert tab.locator("main h1").first.inner_text()
    assert not list(broken_links(tab, served))
    assert not tab.locator(".katex-error, merror").all_inner_texts()
    assert not re.findall(r".{0,30}(?:\\[a-zA-Z(\[]|\$\S[^$]*\$).{0,30}", tab.evaluate(PROSE)), "raw LaTeX"
    assert not [code for code in tab.locator(".cell .sourceCode pre").all_inner_texts() if re.match(r"# ?\|", code)]
    for explorer in tab.locator(".dynsamp-explorer").all():
        for label in explorer.locator(".dynsamp-controls label").all():
            changed = changes_frame(label.locator("input, select"), explorer.locator(".dynsamp-frame"))
            assert changed, f"the control {label.locator('b').inner_text()} changes nothing"
    assert not tab.problems


def test_paper_page_has_controls(tab, site, paper_notebook):
    tab.goto(f"{site}/paper/{page_name(paper_notebook.stem)}.html")
    assert tab.locator(".dynsamp-explorer .dynsamp-controls label").count() >= 1


def test_paper_page_folds_its_code(tab, site, paper_notebook):
    tab.goto(f"{site}/paper/{page_name(paper_notebook.stem)}.html")
    code = tab.locator("main pre.sourceCode")
    assert code.count() and not code.filter(visible=True).count()
    tab.locator("main summary").first.click()
    assert "import" in code.filter(visible=True).inner_text()


def test_sidebar_is_in_reading_order(tab, site):
    tab.goto(f"{site}/{PAGES[-1]}")
    links = tab.eval_on_selector_all("#quarto-sidebar li a[href$='.html']", "links => links.map(link => link.href)")
    assert links == [f"{site}/{name}" for name in PAGES]
    text = tab.locator("#quarto-sidebar").text_content()
    assert all(SECTIONS[name.split("/")[0]] in text for name in PAGES if "/" in name)


def test_exported_source_is_shown(tab, site):
    tab.goto(f"{site}/reference/widgets.html")
    text = tab.locator("main").inner_text()
    assert text.count("def explore(") == 1
    assert tab.locator(".exported", has_text="def explore(").count() == 1
    assert "default_exp" not in text and "_all_" not in text


def test_mathematics_is_typeset(tab, site):
    tab.goto(f"{site}/reference/widgets.html")
    assert tab.locator("main math").count() >= 1
