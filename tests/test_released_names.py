"""Every released name still takes its arguments, and no helper joins them."""

import ast
import inspect
import json
import pickle
import subprocess
import sys
from dataclasses import replace
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

import dynsamp as ds
from dynsamp.aliases import ALIASES

ROOT = Path(__file__).parents[1]
# Each name has its parameters: "*" in front marks a keyword-only one, and "=" behind an optional one.
RELEASES = [json.loads(path.read_text()) for path in sorted(ROOT.glob("tests/stored/names_*.json"))]
RELEASED = {key: [names[key] for names in RELEASES if key in names] for key in set().union(*RELEASES)}
MODULES = sorted({key.partition(":")[0] for key in RELEASED})
# Public on purpose, since the release
PROMISED = {"dynsamp": {"Denoiser", "Derivatives", "Prior", "WeightedPrior", "Regulariser", "check_regulariser"}}
SHOWN_ONLY = {"NoiseEstimate", "with_removed"}  # released by the docs, and not by __all__
NOT_OURS = {"Picture", "Picture.set", "Stop", "Oracle"}  # Matplotlib's and Python's signatures


def names_of(module):
    return [key.partition(":")[2] for key in RELEASED if key.startswith(f"{module}:")]


def assert_takes(function, released, name):
    parameters = inspect.signature(function).parameters
    for place, text in enumerate(released):
        parameter = parameters[text.strip("*=")]
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if not text.startswith("*"):
            assert list(parameters)[place] == parameter.name and parameter.kind != parameter.KEYWORD_ONLY, name
        assert not text.endswith("=") or parameter.default is not parameter.empty, name
    for added in parameters.keys() - {text.strip("*=") for text in released}:
        assert parameters[added].default is not inspect.Parameter.empty, f"{name} now needs {added}"


@pytest.mark.parametrize("module", MODULES)
def test_released_names_import_and_take_their_arguments(module):
    starred = {}
    exec(f"from {module} import *", starred)
    for name in names_of(module):
        item = attrgetter(name)(import_module(module))
        assert "." in name or name in SHOWN_ONLY or starred[name] is item
        for released in RELEASED[f"{module}:{name}"]:
            if released and name not in NOT_OURS:
                assert_takes(item, released, name)


def test_no_helper_has_joined_all():
    for path in (ROOT / "dynsamp").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__" and ".site." not in module:
                added = set(ast.literal_eval(node.value)) - set(names_of(module)) - PROMISED.get(module, set())
                assert not added, f"{module} would have to keep {added}: use `#| exporti` for a helper"


def test_an_old_module_is_the_first_import_of_a_program():
    program = "import dynsamp.data.writing as old, dynsamp.files.writing as new\n"
    program += "assert old.transform_file is new.transform_file"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_an_old_module_is_an_attribute_of_its_package_and_unpickles():
    assert ds.data.reading.read_image is ds.read_image
    assert pickle.loads(b"cdynsamp.data.reading\nread_image\n.") is ds.read_image


def test_a_limit_set_through_an_old_module_takes_effect(monkeypatch):
    monkeypatch.setattr(ds.data.format, "MAX_PIXELS", 7)
    assert ds.files.format.MAX_PIXELS == 7
    monkeypatch.undo()
    assert ds.files.format.MAX_PIXELS == 100_000_000


@pytest.mark.parametrize("old", [row for row in ALIASES if ":" in row and "." not in row.partition(":")[2]])
def test_an_alias_is_not_shadowed(old):
    items = [getattr(import_module(f"dynsamp.{row.split(':')[0]}"), row.split(":")[1]) for row in (old, ALIASES[old])]
    assert items[0] is items[1]


def test_a_renamed_field_keeps_its_old_name():
    found = ds.learning.intervals.Estimate(None, None, None, step=0, sampling=0, accuracy=0, gain=0, stake=0.5)
    assert found.stake == found.predicted_decrease == 0.5
    assert replace(found, stake=2).predicted_decrease == replace(found, predicted_decrease=2).stake == 2


@pytest.mark.parametrize("module", ["dynsamp.data.items", "dynsamp.data.tiff"])
def test_an_unknown_name_is_still_an_error(module):
    with pytest.raises(AttributeError, match="no_such_name"):
        attrgetter("no_such_name")(import_module(module))
