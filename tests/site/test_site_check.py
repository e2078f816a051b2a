"""`make check` on a small project, and the version of Quarto."""

import re
import shutil
import subprocess

from nbformat import v4, write

from dynsamp.site.check import exported_files, problems
from dynsamp.site.readme import write_readme


def test_edited_stale_and_untracked_files_are_named(tmp_path, nbs):
    shutil.copy(nbs.parent / "settings.ini", tmp_path)
    (tmp_path / "nbs").mkdir()
    (tmp_path / "dynsamp").mkdir()
    write(v4.new_notebook(cells=[v4.new_markdown_cell("# Title")]), tmp_path / "nbs/index.ipynb")
    cells = [v4.new_code_cell("#| default_exp core"), v4.new_code_cell("#| export\nanswer = 42")]
    write(v4.new_notebook(cells=cells), tmp_path / "nbs/core.ipynb")
    for name, content in exported_files(tmp_path).items():
        (tmp_path / name).write_bytes(content)
    write_readme(tmp_path)
    subprocess.run(["git", "init", "-q"], cwd=tmp_path, check=True)
    subprocess.run(["git", "add", "."], cwd=tmp_path, check=True)
    assert problems(tmp_path) == []

    (tmp_path / "dynsamp/core.py").write_text("answer = 43")
    (tmp_path / "dynsamp/old.py").touch()
    (tmp_path / "README.md").write_text("# Edited")
    subprocess.run(["git", "rm", "-q", "--cached", "dynsamp/__init__.py"], cwd=tmp_path, check=True)
    assert [line.split(":")[0] for line in problems(tmp_path)] == [
        "README.md is out of step with its notebook",
        "dynsamp/core.py is out of step with its notebook",
        "dynsamp/old.py comes from no notebook",
        "dynsamp/__init__.py is untracked",
    ]


def test_the_site_is_published_with_the_quarto_that_is_tested(nbs):
    (tested,) = re.findall(r"quarto=([\d.]+)", (nbs.parent / ".ci/run").read_text())
    assert re.findall(r" version: ([\d.]+)", (nbs.parent / ".github/workflows/pages.yml").read_text()) == [tested]
