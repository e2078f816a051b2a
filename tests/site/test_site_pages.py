"""The built site, read in a browser from a folder below the server's root, as on GitHub Pages."""

import os
import re
from contextlib import suppress
from functools import cache, partial
from html.parser import HTMLParser
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect

import dynsamp as ds
from dynsamp.site.build import build
from dynsamp.site.pages import SECTIONS, notebooks, page_name

PAGES = [page_name(name).replace(".ipynb", ".html") for name in notebooks(Path(__file__).parents[2] / "nbs")]
RENDERER = os.environ.get("SITE_RENDERER", "smalldocs")  # `make test-quarto` sets it
PHONE = {"width": 390, "height": 800}
PROSE = """() => {
    const body = document.body.cloneNode(true);
    body.querySelectorAll('pre, code, script, style, math, .katex').forEach(node => node.remove());
    return body.textContent;
}"""
SECTION_CODE = """() => [...document.querySelectorAll('main section:not(.level2)')].map(section => [
    section.querySelector('h3, h4')?.textContent.trim() ?? '',
    [...section.querySelectorAll('pre')].map(code => code.textContent),
])"""


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass

    def handle(self):
        with suppress(ConnectionError):  # the browser has moved on
            super().handle()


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
    build(nbs, folder / "dynsamp", RENDERER)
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
def test_page_is_sound(shared_tab, site, served, name):
    tab = shared_tab
    tab.problems.clear()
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
    assert not tab.failed[f"{site}/{name}"]


def test_the_site_is_by_the_renderer_asked_for(served):
    assert re.search(f'<meta name="generator" content="{RENDERER}', (served / "dynsamp/index.html").read_text())


def test_the_faults_of_a_page_are_noticed(shared_tab, site, served):
    faults = '<link rel="icon" href="data:,"><img src="gone.png"><img src="http://host.invalid/"><script>no()</script>'
    (served / "faulty.html").write_text(faults)
    shared_tab.problems.clear()
    shared_tab.goto(site.replace("dynsamp", "faulty.html"))
    kinds = {problem.split(":")[0] for problem in shared_tab.problems}
    assert kinds == {"404", "script error", "outside request"}
    assert "http://host.invalid/" in shared_tab.failed[shared_tab.url]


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
    links = tab.eval_on_selector_all("#quarto-sidebar li a[href]", "links => links.map(link => link.href)")
    links = [re.sub("/$", "/index.html", link) for link in links if "#" not in link]  # Quarto shortens the front page
    assert links == [f"{site}/{name}" for name in PAGES]
    text = tab.locator("#quarto-sidebar").text_content()
    assert all(SECTIONS[name.split("/")[0]] in text for name in PAGES if "/" in name)


def test_exported_source_is_shown(tab, site):
    tab.goto(f"{site}/source/show/widgets.html")
    text = tab.locator("main").inner_text()
    assert text.count("def explore(") == 1
    assert tab.locator(".exported", has_text="def explore(").count() == 1
    assert "default_exp" not in text and "_all_" not in text


def test_mathematics_is_typeset(tab, site):
    tab.goto(f"{site}/source/show/widgets.html")
    assert tab.locator("main .katex").count() >= 1


def test_an_address_in_shown_code_is_left_alone(tab, site):
    tab.goto(f"{site}/source/site/build.html")
    assert "https://example.org/katex@0.16.11/dist" in tab.locator("main").inner_text()


@pytest.mark.parametrize("name", ["index.ipynb", "method/03_adjoint.ipynb", "source/site/build.ipynb"])
def test_a_page_gives_its_notebook_and_cites_the_papers(tab, site, nbs, name):
    tab.goto(f"{site}/{page_name(name).replace('.ipynb', '.html')}")
    with tab.expect_download() as download:
        tab.get_by_role("link", name="Download this notebook").click()
    assert download.value.path().read_bytes() == (nbs / name).read_bytes()
    footer = tab.locator("footer").inner_text()
    assert "Calatroni" in footer and "Byrd" in footer


def test_each_api_entry_is_in_the_contents_and_has_an_example(tab, site):
    tab.goto(f"{site}/reference/api.html")
    assert set(ds.__all__) <= {text.strip() for text in tab.locator("#TOC a").all_text_contents()}
    entries = [(name, code) for name, code in tab.evaluate(SECTION_CODE) if name.partition(".")[0] in ds.__all__]
    assert len(entries) >= len(ds.__all__)
    after_signatures = {name: " ".join(code[1:]).lower() for name, code in entries}
    assert [name for name, code in after_signatures.items() if name.rpartition(".")[2].lower() not in code] == []


def luminance(colour):
    channels = np.array(re.findall(r"[\d.]+", colour)[:3], float) / 255
    return np.where(channels < 0.04045, channels / 12.92, ((channels + 0.055) / 1.055) ** 2.4) @ [
        0.2126,
        0.7152,
        0.0722,
    ]


@pytest.mark.skipif(RENDERER == "quarto", reason="Quarto has a search of its own")
def test_search_results_can_be_read(tab, site):
    tab.goto(f"{site}/index.html")
    tab.locator(".smalldocs-search input").press_sequentially("adjoint")
    results = tab.locator(".smalldocs-search-results")
    ground = luminance(results.evaluate("node => getComputedStyle(node).backgroundColor"))
    for part in ("title", "text"):
        ink = luminance(
            results.locator(f".search-result-{part}").first.evaluate("node => getComputedStyle(node).color")
        )
        assert (max(ground, ink) + 0.05) / (min(ground, ink) + 0.05) >= 4.5


def test_the_menu_on_a_phone_leads_to_every_section(tab, site):
    tab.set_viewport_size(PHONE)
    tab.goto(f"{site}/index.html")
    tab.locator(".navbar-toggler").click()
    for title in SECTIONS.values():
        expect(tab.locator(".navbar").get_by_role("link", name=title)).to_be_visible()
    tab.locator(".navbar").get_by_role("link", name="Tutorial").click()
    tab.wait_for_url(f"{site}/method/*.html")  # until the page has loaded, its button is there but does nothing
    tab.locator(".quarto-btn-toggle").click()
    expect(tab.locator("#quarto-sidebar").get_by_role("link", name="The adjoint equation")).to_be_in_viewport()
    tab.locator("#quarto-sidebar li a").first.click(timeout=5000)  # it is not under the header


@pytest.mark.parametrize(
    "name", ["method/energy.html", "paper/table_1.html", "paper/figure_2.html", "reference/api.html"]
)
def test_a_phone_shows_plots_large_and_the_page_no_wider_than_itself(tab, site, name):
    tab.set_viewport_size(PHONE)
    tab.goto(f"{site}/{name}")
    measure = "images => images.map(image => image.getBoundingClientRect().width / image.naturalWidth)"
    assert (
        min(tab.eval_on_selector_all("main img", measure)) > 0.72
    )  # labels of 10 points are then at least 10 pixels high
    assert tab.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
