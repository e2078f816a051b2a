"""Every notebook runs, and is stored fit to publish."""

import json
import os
import re
from pathlib import Path

import pytest
from execnb.nbio import nb2str
from nbclient.exceptions import CellExecutionError
from nbdev.clean import clean_nb
from nbformat import v4, write
from without_kernel import code_cells, executed_cells

from dynsamp.site.execute import executed
from dynsamp.site.pages import notebooks

NBS = Path(__file__).parents[1] / "nbs"
NAMES = notebooks(NBS)
MACHINE_PATH = re.compile(r"(?<![\w./])/(?:home|Users|root|tmp|work|var/folders)/|site-packages|\b[A-Z]:\\")


def shows(cell):
    """The kinds of output, apart from warnings and progress bars."""
    return {output["output_type"] for output in cell["outputs"] if output.get("name") != "stderr"}


def as_cleaned(content):
    notebook = json.loads(content)
    clean_nb(notebook)
    return nb2str(notebook)


def readable_text(output):
    texts = [value for kind, value in output.get("data", {}).items() if kind.startswith("text/")]
    text = "\n".join("".join(value) for value in [output.get("text", ""), *texts])
    return re.sub(r"base64,[\w+/=]+", "", text)


def test_notebooks_are_found():
    assert "index.ipynb" in NAMES
    assert any(name.startswith("method/") for name in NAMES)


def test_a_failing_cell_is_noticed(tmp_path):
    write(v4.new_notebook(cells=[v4.new_code_cell("assert 1 == 2")]), tmp_path / "wrong.ipynb")
    with pytest.raises(CellExecutionError, match="AssertionError"):
        executed(tmp_path / "wrong.ipynb")


def test_a_notebook_finds_the_command_in_an_environment_that_is_not_activated(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.defpath)
    write(v4.new_notebook(cells=[v4.new_code_cell("!dynsamp --help")]), tmp_path / "shell.ipynb")
    assert "denoise" in executed(tmp_path / "shell.ipynb").cells[0].outputs[0].text


def test_a_failing_cell_is_noticed_without_a_kernel_too(tmp_path):
    write(v4.new_notebook(cells=[v4.new_code_cell("assert 1 == 2")]), tmp_path / "wrong.ipynb")
    with pytest.raises(RuntimeError, match="AssertionError"):
        executed_cells(tmp_path / "wrong.ipynb", timeout=600)


@pytest.mark.parametrize("name", NAMES)
def test_notebook_runs(name):
    if name.startswith("source/"):  # most of these take less time than a kernel takes to start
        cells = executed_cells(NBS / name, timeout=600)
    else:
        cells = code_cells(executed(NBS / name, timeout=600))
        assert all(cell.execution_count for cell in cells)
    assert not [output for cell in cells for output in cell["outputs"] if output["output_type"] == "error"]
    stored = code_cells(json.loads((NBS / name).read_bytes()))
    assert list(map(shows, stored)) == list(map(shows, cells)), f"run `make notebooks NBS=nbs/{name}`"


@pytest.mark.parametrize("name", NAMES)
def test_stored_notebook_is_fit_to_publish(name):
    content = (NBS / name).read_bytes()
    notebook = json.loads(content)
    remedy = f"run `make notebooks NBS=nbs/{name}`"
    assert len(content) <= 2_000_000
    assert "widgets" not in notebook["metadata"], f"widget state is stored: {remedy}"
    assert as_cleaned(content) == content.decode(), "run `nbdev_clean`"
    for cell in code_cells(notebook):
        for output in cell["outputs"]:
            assert output["output_type"] != "error", f"an error is stored: {remedy}"
            live = "application/vnd.jupyter.widget-view+json" in output.get("data", {})
            assert not live, f"a live widget is stored, which the site cannot show: {remedy}"
            assert not MACHINE_PATH.findall(readable_text(output)), "an output shows a path on its author's machine"
