"""What a file or its owner marks as missing is no data, and packed values are read as xarray reads them."""

from pathlib import Path

import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import tifffile
import xarray
import zarr
from astropy.io import fits

import dynsamp as ds

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*multiple fill values")
MODEL = ds.Model({"gaussian": 1000}, h=1 / 64, data_range=1000)
HOLE = np.pad(np.ones((8, 8), bool), ((4, 20), (10, 14)))
NOISY = np.random.default_rng(0).normal(500, 30, (32, 32))
PACKED = {"scale_factor": 0.01, "add_offset": 500.0}
ENCODINGS = {
    "missing_value": {"dtype": "i2", "missing_value": -9999},
    "fill value": {"dtype": "i2", "_FillValue": -9999},
    "zero": {"dtype": "u2", "_FillValue": 0},
    "packed": {"dtype": "i2", "_FillValue": -32768, **PACKED},
    "packed floats": {"dtype": "f4", "_FillValue": -99999.0, **PACKED},
    "widest": {"dtype": "i4", "_FillValue": 2**31 - 1},
    "unsigned": {"dtype": "i1", "_Unsigned": "true", "_FillValue": np.int8(-1), "scale_factor": 3.0},
    "floats": {"dtype": "f4", "_FillValue": 1e20},
    "nan": {},
}


@pytest.fixture(autouse=True)
def model(run):
    MODEL.save("m.json")


@pytest.mark.parametrize("option", ["", "--dtype float32"])
@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("name", ["2.zarr", "3.zarr", "a.nc"])
def test_xarray_opens_what_is_written_from_its_own_files(run, name, encoding, option):
    plane = ("row", "column")
    variables = {"t": (plane, np.where(HOLE, np.nan, NOISY), {"units": "K"}), "land": (plane, HOLE)}
    dataset = xarray.Dataset(variables, {"east": (plane, NOISY), "row": np.arange(32)}, {"title": "noise"})
    dataset["t"].encoding = dict(ENCODINGS[encoding])
    dataset.to_netcdf(name) if name == "a.nc" else dataset.to_zarr(name, zarr_format=int(name[0]))
    engine = "netcdf4" if name == "a.nc" else "zarr"
    before = xarray.load_dataset(name, engine=engine)
    assert np.array_equal(before["t"].isnull(), HOLE)
    np.testing.assert_allclose(np.ma.filled(ds.read_image(name).astype(float), np.nan), before["t"], rtol=1e-6)

    assert run(f"denoise m.json {name} -o out {option}")[0] == 0
    after = xarray.load_dataset(f"out/{name}", engine=engine)
    expected = MODEL.denoise(before["t"].values, missing=np.nan)
    step = 0 if option else {"unsigned": 3, "packed": 0.01}.get(encoding, 1)
    np.testing.assert_allclose(after["t"], expected, rtol=1e-4, atol=step / 2)
    assert after.drop_vars("t").identical(before.drop_vars("t")) and after["t"].attrs == {"units": "K"}
    assert after["t"].dims == plane and after["t"].encoding["dtype"] == (
        "f4" if option else before["t"].encoding["dtype"]
    )


def test_several_markers_are_all_kept_and_none_is_hit(run):
    stored = np.where(HOLE, [7, 8] * 16, np.where(NOISY > 500, 9, 6)).astype("i2")
    with h5py.File("a.h5", "w") as file:
        file["t"] = stored
        file["t"].attrs["missing_value"] = [7, 8]
    assert run("denoise m.json a.h5 -o out")[0] == 0
    written = ds.read_image("out/a.h5")
    assert np.array_equal(written.mask, HOLE) and np.array_equal(written.data[HOLE], stored[HOLE])


def test_the_fill_value_of_ome_zarr_is_data(run):
    group = zarr.create_group("a.zarr", zarr_format=2)
    group.create_array("0", data=np.uint16(NOISY * ~HOLE), fill_value=0, attributes={"_ARRAY_DIMENSIONS": ["y", "x"]})
    group.attrs["multiscales"] = [{"version": "0.3", "axes": ["y", "x"], "datasets": [{"path": "0"}]}]
    assert not np.ma.is_masked(ds.read_image("a.zarr"))


@pytest.mark.parametrize("has_mask", [True, False])
def test_the_gaps_of_a_detector(run, rng, has_mask):
    rate = 30 + 300 * np.exp(-((np.hypot(*np.indices((96, 96)) - 47.5) - 25) ** 2) / 50)
    gaps = np.zeros((96, 96), bool)
    gaps[40:46] = gaps[:, 70:72] = True
    counts = np.where(gaps, 2**32 - 1, rng.poisson(rate)).astype("u4")
    with h5py.File("a.h5", "w") as file:
        file["entry/data/data"] = counts[None]
        if has_mask:
            gaps[5, 5], file["entry/data/data"][0, 5, 5], counts[5, 5] = True, 45, 45
            file["entry/instrument/detector/pixel_mask"] = gaps.astype("u4")
    assert run("denoise auto a.h5 -o out")[0] == 0
    written, expected = np.asarray(ds.read_image("out/a.h5"))[0], ds.denoise(np.ma.masked_array(counts, gaps))
    assert np.array_equal(written, expected.data.round()) and np.array_equal(written[gaps], counts[gaps])
    assert np.std((written - rate)[~gaps]) < 0.35 * np.std((counts - rate)[~gaps])


def test_the_dark_and_flat_frames_of_a_tomogram_are_kept(run):
    with h5py.File("a.nxs", "w") as file:
        file["entry/detector/data"], file["entry/detector/image_key"] = [NOISY] * 3, [2, 1, 0]
    assert run("denoise m.json a.nxs -o out")[0] == 0
    assert [np.array_equal(frame, NOISY) for frame in np.asarray(ds.read_image("out/a.nxs"))] == [True, True, False]


@pytest.mark.parametrize("model_name", ["m.json", "auto"])
@pytest.mark.parametrize("name, option", [("a.tif", ""), ("a.fits", "--dtype float32"), ("a.nii", "")])
def test_a_value_that_the_user_names(run, model_name, name, option):
    "It lies in the middle of the noise, where a result would often land on it."
    stored = np.where(HOLE, 500, NOISY.round()).astype("i2")
    tifffile.imwrite("a.tif", stored)
    fits.writeto("a.fits", stored)
    scaled = nibabel.Nifti1Image(2 * stored, np.eye(4))
    scaled.header.set_slope_inter(0.5, 0)
    scaled.to_filename("a.nii")
    assert run(f"denoise {model_name} {name} -o out --missing 500 {option}")[0] == 0
    written = ds.read_image(f"out/{name}")
    assert np.array_equal(written == 500, stored == 500) and written.std() < 10


def test_the_lowest_float_as_the_missing_value_of_a_large_image(run, monkeypatch):
    lowest, image = np.finfo("f4").min, np.float32(np.tile(NOISY, (2, 12)))
    image[np.tile(HOLE, (2, 12))] = lowest
    np.save("a.npy", image)
    monkeypatch.setattr(ds.Model, "most_samples", 20_000)
    status, _, errors = run("denoise m.json a.npy -o out -q --missing -3.4028235e38")
    assert status == 0 and "spans" not in errors and not list(Path("out").glob(".*"))
    np.testing.assert_allclose(np.load("out/a.npy"), MODEL.denoise(image, missing=lowest), rtol=1e-3)


@pytest.mark.parametrize("option", ["", "--dtype float32"])
@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "f4", "f8"])
def test_the_default_fill_value_of_netcdf(run, dtype, option):
    with netCDF4.Dataset("a.nc4", "w") as file:
        plane = [file.createDimension(name, 32) for name in "yx"]
        file.createVariable("t", dtype, plane)[:] = np.ma.masked_array(NOISY, HOLE)
    assert run(f"denoise m.json a.nc4 -o out {option}")[0] == 0
    with netCDF4.Dataset("out/a.nc4") as file:
        assert np.array_equal(file["t"][:].mask, HOLE) and file["t"][:].std() < 10


@pytest.mark.parametrize("shape", [(32, 32), (1, 32, 32), (2, 32, 32), (40, 40)])
def test_a_pixel_mask_is_used_or_named(run, shape):
    with h5py.File("a.h5", "w") as file:
        file["entry/data/data"], file["entry/detector/pixel_mask"] = [NOISY, NOISY], np.resize(HOLE, shape).astype("u4")
    if shape == (40, 40):
        assert "could not use entry/detector/pixel_mask" in run("denoise m.json a.h5 -o out")[1]
    else:
        assert np.array_equal(ds.read_image("a.h5").mask, [HOLE, HOLE])
