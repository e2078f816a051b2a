"""All that `import dynsamp` offers has a numpydoc docstring, whose examples run."""

import doctest
import inspect
from functools import cached_property

import numpy as np
import pytest
from fastcore.docscrape import NumpyDocString

import dynsamp as ds
from dynsamp.aliases import ALIASES
from dynsamp.noise.estimate import NoiseEstimate

PROPERTIES = property, cached_property


def is_ours(item):
    return getattr(item, "__module__", "").startswith("dynsamp.")


def members(cls):
    """The public methods and properties of a class, with those that it inherits from the package's other classes."""
    for name in dir(cls):
        member = getattr(cls, name, None)
        if name.startswith("_"):
            continue
        if isinstance(member, PROPERTIES) or (inspect.isroutine(member) and member.__name__ == name):
            owner = next(base for base in cls.__mro__ if name in vars(base))
            if is_ours(owner) and not is_alias(owner, name):
                yield f"{owner.__name__}.{name}", member


def is_alias(owner, name):
    """Whether a member or a keyword only serves a released name that was replaced."""
    return any(old.endswith(f":{owner.__qualname__}.{name}") for old in ALIASES)


OFFERED = {name: getattr(ds, name) for name in ds.__all__} | {"NoiseEstimate": NoiseEstimate}
PUBLIC = OFFERED | dict(pair for cls in OFFERED.values() if inspect.isclass(cls) for pair in members(cls))


def parameters(item):
    if isinstance(item, PROPERTIES) or (inspect.isclass(item) and issubclass(item, Warning)):
        return set()
    names = set(inspect.signature(item).parameters) - {"self", "cls"}
    return {name for name in names if not name.startswith("_") and not is_alias(item, name)}


def documented(item, section):
    """The names that a section of the docstring describes."""
    # fastcore keeps the entries of "Parameters" only, so the section is read under that heading.
    text = inspect.getdoc(item) or ""
    heading = f"{section}\n{'-' * len(section)}\n"
    if heading not in text:
        return set()
    entries = NumpyDocString("Summary.\n\nParameters\n----------\n" + text.partition(heading)[2])["Parameters"]
    return {name.strip(" *\\") for names, entry in entries.items() if entry.desc for name in names.split(",")}


def undocumented(item):
    """The parameters without a description. A class may describe them as attributes, or leave them to its base."""
    sources = [base for base in item.__mro__ if is_ours(base) or base is item] if inspect.isclass(item) else [item]
    sections = ["Parameters", "Other Parameters", *["Attributes"] * inspect.isclass(item)]
    return parameters(item).difference(*(documented(source, section) for source in sources for section in sections))


def failures(item, name):
    """The report on the examples that fail."""
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(item) or "", {"ds": ds, "np": np}, name, None, 0)
    report = []
    doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(
        examples, out=report.append
    )
    return "".join(report)


def test_methods_and_properties_are_found():
    assert {"learn", "Pairs.from_files", "Fit.weights", "Fidelity.guess_shape", "NoiseEstimate.plot"} <= set(PUBLIC)


def test_a_missing_parameter_and_a_wrong_example_are_noticed():
    def add(first, second, third):
        """Add.

        Parameters
        ----------
        first, second : int
            Two terms.

        Examples
        --------
        >>> 1 + 1
        3
        """

    assert undocumented(add) == {"third"}
    assert "Failed example" in failures(add, "add")


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_a_docstring(name):
    item = PUBLIC[name]
    text = item.__doc__ if inspect.isclass(item) else inspect.getdoc(item)
    assert text and not text.startswith(f"{name}(")  # which is what a dataclass writes for itself


@pytest.mark.parametrize("name", PUBLIC)
def test_its_parameters_are_documented(name):
    item = PUBLIC[name]
    assert undocumented(item) == set()
    assert documented(item, "Parameters") <= parameters(item) or "**" in str(inspect.signature(item))


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in (inspect.getdoc(item) or "")])
def test_its_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = failures(PUBLIC[name], name)
    assert not report, report
