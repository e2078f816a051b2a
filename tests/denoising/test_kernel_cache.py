"""Cached kernels compute the same as fresh ones, and are never stale."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import dynsamp as ds

PROGRAM = """
import dynsamp as ds
clean = ds.brain_slices(4)
pairs = ds.Pairs(clean, ds.add_noise(clean, gaussian=0.05, missing=0.03, seed=0))
print(ds.learn(pairs, method="full-bfgs", workers=1).weights)
"""


def test_the_first_run_gives_the_weights_of_later_ones(tmp_path):
    environment, command = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, [sys.executable, "-c", PROGRAM]
    first = subprocess.check_output(command, env=environment)
    assert b"gaussian" in first and list(tmp_path.rglob("*.nbc"))
    assert subprocess.check_output(command, env=environment) == first


def test_the_cache_goes_by_every_module_that_has_a_kernel():
    package = Path(ds.__file__).parent
    kernels = [
        path for path in package.rglob("*.py") if re.search(r"^@(compiled|intrinsic|overload)", path.read_text(), re.M)
    ]
    assert len(kernels) > 5 and {path.relative_to(package).parts[0] for path in kernels} <= {"priors", "benchmark"}


def test_an_edit_to_a_kernel_reaches_its_cached_callers_in_other_modules(tmp_path):
    shutil.copytree(Path(ds.__file__).parent, tmp_path / "dynsamp", ignore=shutil.ignore_patterns("__pycache__"))
    folder, start = tmp_path / "dynsamp/priors", "from dynsamp.core.compilation import compiled\n"
    (folder / "outer.py").write_text(f"{start}from .inner import one\n@compiled\ndef two(): return 2 * one()")
    program = "from dynsamp.priors.outer import two; print(two(), len(two.stats.cache_hits))"
    printed = []
    for value in (1, 1, 10):
        (folder / "inner.py").write_text(f"{start}@compiled\ndef one(): return {value}")
        printed.append(subprocess.check_output([sys.executable, "-B", "-c", program], cwd=tmp_path, text=True).split())
    assert printed == [["2", "0"], ["2", "1"], ["20", "0"]]
