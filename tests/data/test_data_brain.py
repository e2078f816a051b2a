import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest

from dynsamp.data.brain import COLIN27, brain_slices, brain_volume, derive_slices


def test_slices_are_8_bit_values_spread_evenly():
    slices = brain_slices()
    assert slices.shape == (100, 150, 150) and slices.dtype == np.float64
    np.testing.assert_allclose(255 * slices, np.rint(255 * slices), atol=1e-12)
    np.testing.assert_array_equal(brain_slices(5), slices[10::20])


@pytest.mark.parametrize("count", [0, 101, 2.5, True])
def test_bad_count(count):
    with pytest.raises((ValueError, TypeError), match="count"):
        brain_slices(count)


def test_notices_ship():
    folder = files("dynsamp.data") / "colin27"
    assert "McGill" in (folder / "LICENSE-Colin27.txt").read_text(encoding="utf-8")
    assert "Rorden" in (folder / "LICENSE-mricron.txt").read_text(encoding="utf-8")


@pytest.mark.skipif(not COLIN27.exists(), reason="needs Debian's mricron-data")
def test_slices_derive_from_the_debian_package():
    volume = brain_volume()
    assert volume.shape == (181, 217, 181) and volume.min() == 0 and 0.99 < volume.max() <= 1
    difference = np.abs(derive_slices(volume) - 255 * brain_slices())
    assert difference.max() < 1.001 and difference.mean() < 1e-3
    np.testing.assert_allclose(brain_slices().mean((1, 2)), volume[:, :, 40:140].sum((0, 1)) / 217**2, rtol=0.01)


def test_import_loads_no_heavy_library():
    code = """
import importlib, pkgutil, sys, dynsamp
before = set(sys.modules)
for package in (dynsamp.data, dynsamp.files):
    for module in pkgutil.iter_modules(package.__path__, package.__name__ + "."):
        importlib.import_module(module.name)
heavy = {"scipy", "PIL", "tifffile", "imagecodecs", "nibabel", "pydicom", "h5py"} & (set(sys.modules) - before)
heavy |= {"zarr", "mrcfile", "astropy", "netpbmfile", "dask"} & set(sys.modules)
assert not heavy, heavy
"""
    subprocess.run([sys.executable, "-c", code], check=True)
