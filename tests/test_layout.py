"""What may import what, and where each module's notebook lies."""

import ast
import json
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest
from nbclient.exceptions import CellExecutionError

from dynsamp.aliases import ALIASES
from dynsamp.site.execute import executed

ROOT = Path(__file__).parents[1]
CHAPTERS = sorted(ROOT.glob("nbs/method/0[1-7]*.ipynb"))
GIVEN = {"dynsamp.data.brain", "dynsamp.data.noise", "dynsamp.show.style", "dynsamp.show.widgets"}
BASICS = {
    ("dynsamp.core.arrays", "Array"),
    ("dynsamp.core.compilation", "compiled"),
    ("dynsamp.core.derivatives", "Derivatives"),
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in ROOT.glob("dynsamp/**/*.py")
    if not path.name.startswith("_")
}
BENEATH = {"core", "optim", "noise", "priors", "models", "files", "data"}
ALL = BENEATH | {"learning", "auto", "show"}
MAY_IMPORT = {
    "core": set(),
    "optim": {"core"},
    "noise": {"core"},
    "priors": {"core"},
    "files": {"core"},
    "models": {"core", "priors", "noise"},
    "data": {"core", "files", "noise"},
    "learning": BENEATH,
    "auto": BENEATH | {"learning"},
    "show": ALL,
    "paper": ALL,
    "benchmark": ALL,
    "site": ALL,
}
PRIOR_FOLDERS = [f"dynsamp.priors.{path.parent.name}." for path in ROOT.glob("dynsamp/priors/*/prior.py")]
# The registry, and the code that chooses a prior for the user or measures the ones that ship
MAY_NAME_A_PRIOR = ("aliases", "priors.prior", "models.registry", "auto.candidates", "commands.demo", "benchmark.")


def code(notebook):
    return [
        "".join(cell["source"]) for cell in json.loads(notebook.read_text())["cells"] if cell["cell_type"] == "code"
    ]


def exported_module(notebook):
    found = re.search(r"^#\| default_exp (\S+)", "\n".join(code(notebook)), re.MULTILINE)
    return found and f"dynsamp.{found[1]}"


def imports(source, package="dynsamp"):
    """Each (module, name) that the source imports from dynsamp, inside functions too."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found += [(alias.name, None) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                submodule = f"{module}.{alias.name}"
                found.append((submodule, None) if submodule in MODULES else (module, alias.name))
    return [(module, name) for module, name in found if module.partition(".")[0] == "dynsamp"]


def exported_names(notebook):
    names = set()
    for cell in code(notebook):
        for node in ast.parse(cell).body if cell.startswith("#| export") else []:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                names.add(node.name)
            elif isinstance(node, ast.Assign | ast.AnnAssign):
                names.add(ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target))
    return {(exported_module(notebook), name) for name in names}


def underived(source, earlier):
    derived = BASICS.union(*map(exported_names, earlier))
    return [item for item in imports(source) if item not in derived and item[0] not in GIVEN]


@pytest.mark.parametrize("chapter", CHAPTERS, ids=lambda path: path.stem)
def test_a_chapter_imports_only_what_earlier_ones_derived(chapter):
    assert underived("\n".join(code(chapter)), CHAPTERS[: CHAPTERS.index(chapter)]) == []


@pytest.mark.parametrize(
    "line",
    [
        "import dynsamp as ds",
        "from dynsamp.learning.variance import total_variance",  # from a later chapter
        "from dynsamp.denoising.compilation import geometry",
        "def f():\n    from dynsamp.denoising.solver import solve",
    ],
)
def test_the_import_rule_notices_a_breach(line):
    assert {path.name[:2] for path in CHAPTERS} == {"01", "02", "03", "04", "05", "06", "07"}
    assert underived(line, CHAPTERS[:4])


def test_an_edit_to_algorithm_1_is_what_runs_on_the_slices(tmp_path):
    notebook = json.loads(CHAPTERS[-1].read_text())
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        cell["source"] = source.replace(
            "    weights = start\n", "    assert len(start) > 1, 'edited'\n    weights = start\n"
        )
    (tmp_path / "edited.ipynb").write_text(json.dumps(notebook))
    with pytest.raises(CellExecutionError, match="(?s)brain_slices.*edited"):
        executed(tmp_path / "edited.ipynb")


@pytest.fixture(scope="module")
def graph():
    return {
        name: {module for module, _ in imports(path.read_text(), name.rpartition(".")[0])}
        for name, path in MODULES.items()
    }


def test_packages_import_only_those_beneath_them(graph):
    for name, imported in graph.items():
        if (package := name.split(".")[1]) in MAY_IMPORT:
            allowed = {f"dynsamp.{other}" for other in MAY_IMPORT[package] | {package}}
            assert {".".join(module.split(".")[:2]) for module in imported} <= allowed, name


def test_only_the_registry_imports_a_priors_own_modules(graph):
    assert len(PRIOR_FOLDERS) >= 2
    for folder in PRIOR_FOLDERS:
        importers = {name for name in graph if any(module.startswith(folder) for module in graph[name])}
        outside = {name for name in importers if not name.startswith((folder, "dynsamp.benchmark."))}
        if folder == "dynsamp.priors.tv.":  # the other regularisers build on the paper's solver, but not on its prior
            outside = {
                name for name in outside if ".priors.regulariser." not in name or f"{folder}prior" in graph[name]
            }
        assert outside == {"dynsamp.models.registry"}, folder


def test_no_other_module_asks_which_prior_it_has(graph):
    for name, path in MODULES.items():
        if not name.startswith((*PRIOR_FOLDERS, *(f"dynsamp.{start}" for start in MAY_NAME_A_PRIOR))):
            constants = {node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)}
            assert not constants & {"tv", "tgv", "filters"} and "dynsamp.models.registry" not in graph[name], name


def test_no_module_imports_itself_by_way_of_others(graph):
    assert set(TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_the_package_uses_no_old_names():
    for name, path in MODULES.items():
        for module, item in imports(path.read_text(), name.rpartition(".")[0]):
            old = module.removeprefix("dynsamp.")
            assert old not in ALIASES and f"{old}:{item}" not in ALIASES, name


def test_a_supporting_module_has_its_notebook_at_its_own_path():
    for notebook in ROOT.glob("nbs/**/*.ipynb"):
        place = notebook.relative_to(ROOT / "nbs").with_suffix("").parts
        if place[0] == "source" and ".ipynb_checkpoints" not in place:
            expected = ".".join(["dynsamp", *place[1:]]).replace("dynsamp.package", "dynsamp.__init__")
            assert exported_module(notebook) == expected
        elif place[0] in ("paper", "guides", "reference"):
            assert not any(cell.startswith("#| default_exp") for cell in code(notebook)), notebook
