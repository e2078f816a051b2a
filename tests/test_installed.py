"""The package works from a wheel, outside the checkout, where nothing can be written."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROGRAM = """
import sys, dynsamp as ds
from dynsamp.paper.results import everything
assert ds.__file__.startswith(sys.argv[1]) and everything()
clean = ds.brain_slices(1)[0]
print(ds.psnr(clean, ds.Model({"gaussian": 4000}).denoise(ds.add_noise(clean, gaussian=0.05, seed=0), 1e-2)))
"""


def test_read_only_install_from_a_wheel(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "dynsamp", source / "dynsamp", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert len(list(site.glob("dynsamp/data/colin27/*.txt"))) == 2
    # Permissions do not stop root, but a file where a folder is wanted stops anyone.
    for package in list(site.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    nowhere = str(site / "dynsamp/__pycache__/home")
    env = os.environ | {"PYTHONPATH": str(site), "HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": ""}
    done = subprocess.run([sys.executable, "-c", PROGRAM, site], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.stderr == "" and float(done.stdout) > 30
    assert not list(tmp_path.rglob("*.nbi"))
