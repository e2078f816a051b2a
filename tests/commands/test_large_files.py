"""Tiles against the whole, in every format that can be read in pieces; resuming; Dask arrays; learning from patches.

The limits are lowered, so that small files count as large.
"""

import errno
import gc
import json
import os
import signal
import tracemalloc
from pathlib import Path

import dask.array
import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image

import dynsamp as ds
from dynsamp.commands import pieces
from dynsamp.files.reading import open_image
from dynsamp.models.registry import FilterModel
from dynsamp.priors.filters import prior as filter_prior
from dynsamp.priors.tv.aligned_grid import AlignedGrid


@pytest.fixture
def small_limits(monkeypatch):
    def lower(samples=40_000):
        for kind in (ds.Model, FilterModel, pieces.Automatic):
            monkeypatch.setattr(kind, "most_samples", samples)
        monkeypatch.setattr(pieces, "IN_MEMORY", 20_000)
        monkeypatch.setattr(pieces, "PIECE", 5000)
        monkeypatch.setattr("dynsamp.files.formats.tiff_pages.SLAB", 100)

    return lower


def scene(shape, seed=0):
    "Blocks from 1000 to 5000, and a noisy copy."
    rng = np.random.default_rng(seed)
    blocks = rng.uniform(1000, 5000, [n // 21 + 1 for n in shape])
    clean = blocks[np.ix_(*(np.arange(n) // 21 for n in shape))]
    return clean, np.uint16(clean + rng.normal(0, 150, shape))


def tv(dimensions, **settings):
    model = ds.Model({"gaussian": 4000}, h=0.01, data_range=4000, dimensions=dimensions, **settings)
    model.save("m.json")
    return model


def with_h5py(name, volume):
    with h5py.File(name, "w") as file:
        file.create_dataset("data", data=volume, chunks=(4, 16, 16), compression="gzip")


def as_nifti(name, volume):
    image = nibabel.Nifti1Image(np.int16(volume.transpose(1, 2, 0)), np.eye(4))
    image.header.set_slope_inter(1, -1000)
    image.to_filename(name)


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda name, volume: np.save(name, np.asfortranarray(volume)),
    "a.npz": np.savez,
    "a.tif": tifffile.imwrite,
    "strips.tif": lambda name, volume: tifffile.imwrite(name, volume, compression="zlib", rowsperstrip=7),
    "tiles.ome.tif": lambda name, volume: tifffile.imwrite(name, volume, tile=(16, 32), metadata={"axes": "ZYX"}),
    "imagej.tif": lambda name, volume: tifffile.imwrite(
        name, volume, imagej=True, metadata={"axes": "ZYX", "cf": 0, "c0": -9, "c1": 1}
    ),
    "a.nii": as_nifti,
    "a.nii.gz": as_nifti,
    "a.h5": with_h5py,
    "a.zarr": lambda name, volume: zarr.create_array(name, data=volume, chunks=(4, 40, 50)),
    "a.mrc": mrcfile.write,
    "a.fits.gz": fits.writeto,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("dimensions, option", [(2, ""), (3, "--dtype float32")])
def test_pieces_give_what_the_whole_does(run, small_limits, name, dimensions, option):
    WRITERS[name](name, scene((6, 70, 150))[1])
    tv(dimensions)
    whole = run(f"denoise m.json {name} -o whole -q {option}")
    small_limits()
    assert run(f"denoise m.json {name} -o out -q {option}")[::2] == whole[::2] and whole[0] == 0
    expected, found = (ds.read_image(f"{folder}/{name}") for folder in ("whole", "out"))
    assert found.dtype == expected.dtype and os.listdir("out") == [name]
    assert np.array_equal(found, expected) if dimensions == 2 else 0 < np.abs(found - expected).max() < 1e-3 * 4000


@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "rgb", "extrasamples": ["unassalpha"], "tile": (32, 48), "compression": "zlib"},
        {"photometric": "rgb", "planarconfig": "separate", "rowsperstrip": 9, "compression": "zlib"},
        {"photometric": "rgb", "planarconfig": "separate", "tile": (32, 48)},
        {"photometric": "cfa"},
        {"extratags": [(42113, "s", 0, "0")], "compression": "zlib"},
    ],
)
@pytest.mark.parametrize("target", ["a.tif", "a.npy"])
def test_alpha_mosaics_and_missing_values_in_tiles(run, small_limits, options, target):
    image = scene((4, 41, 901))[1]
    image[:, 10:30, 200:600] *= "extratags" not in options
    image = (
        np.moveaxis(image, 0, -1) if "extrasamples" in options else image[:3] if "planarconfig" in options else image[0]
    )
    tifffile.imwrite("a.tif", image, **options)
    tv(2)
    run(f"denoise m.json a.tif -o whole/{target}")
    small_limits(30_000)
    assert run(f"denoise m.json a.tif -o out/{target}")[0] == 0
    expected, found = (ds.read_image(f"{folder}/{target}") for folder in ("whole", "out"))
    assert np.abs(np.asarray(found, float) - np.asarray(expected)).max() <= 2 and np.std(found - 1.0 * image) > 50
    assert np.array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected))


@pytest.mark.parametrize("kind", ["png", "dicom"])
def test_a_folder_of_slices_in_tiles(run, small_limits, series, kind):
    volume, names = scene((6, 70, 150))[1], [f"s{5 + k}.{kind}" for k in range(6)]
    Path("scan").mkdir()
    if kind == "dicom":
        series(volume, Path("scan"), names)
    for name, plane in zip(names, volume, strict=True):
        kind == "dicom" or Image.fromarray(plane).save(f"scan/{name}")
    expected = tv(3).denoise(volume, spacing=(2.5, 0.5, 0.75) if kind == "dicom" else None)
    small_limits()
    assert run("denoise m.json scan -o out")[0] == 0
    assert np.abs([ds.read_image(f"out/{name}") for name in names] - expected).max() < 1e-3 * 4000


@pytest.mark.parametrize(
    "weights, settings",
    [
        ({"gaussian": 9000}, {"h": None}),
        ({"gaussian": 1000}, {"boundary": "dirichlet"}),
        ({"poisson": 3000}, {}),
        ({"gaussian": 4000}, {"follow_noise": True, "usual_noise": 70}),
    ],
)
def test_a_dask_array_is_lazy_and_has_no_seams(small_limits, weights, settings):
    noisy, read = scene((24, 1200))[1], []
    model = ds.Model(weights, **{"h": 0.01, "data_range": 4000} | settings)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dynsamp.noise.sample.LARGE", 20_000)
        patch.setattr("dynsamp.noise.sample.SAMPLE", 20_000)
        whole = model.denoise(noisy)
        small_limits(15_000)
        source = dask.array.from_array(noisy, chunks=(10, 100)).map_blocks(lambda x: read.append(1) or x, meta=noisy)
        lazy = model.denoise(source)
        assert lazy.chunks == source.chunks and not read
        assert 0 < np.abs(lazy.compute() - whole).max() < 1e-3 * 4000


@pytest.mark.parametrize("shape", [(64, 600), (16, 20, 200)])
def test_filters_in_tiles(run, small_limits, shape):
    clean, noisy = scene(shape)
    with pytest.warns(ds.ConvergenceWarning):
        model = ds.learn(ds.Pairs([clean], [noisy]), prior="filters", max_iterations=1, follow_noise=False).model
    model.save("m.json")
    np.save("a.npy", noisy)
    exact = model.denoise(noisy, 1e-4)
    small_limits(25_000)
    assert run("denoise m.json a.npy -o out --dtype float64")[0] == 0
    tiled = np.load("out/a.npy")
    assert 0 < np.abs(tiled - exact).max() < 1e-3 * 4000
    for other in (model.denoise(noisy), model.denoise(dask.array.from_array(noisy, chunks=16)).compute()):
        np.testing.assert_allclose(other, tiled, rtol=1e-12)


@pytest.mark.parametrize("hot_pixel, tol", [(1e6, None), (1000, 1e-6)])
def test_a_tile_in_double_precision_takes_no_more_memory(small_limits, monkeypatch, hot_pixel, tol):
    clean, noisy = scene((64, 1200))
    with pytest.warns(ds.ConvergenceWarning):
        model = ds.learn(ds.Pairs([clean], [noisy]), prior="filters", max_iterations=1, follow_noise=False).model
    noisy = np.float32(noisy)
    noisy[30, 100] = hot_pixel
    exact, solved, minimise = model.denoise(noisy, 1e-6), [], filter_prior.minimise
    monkeypatch.setattr(filter_prior, "minimise", lambda *given: solved.append(given[1:3]) or minimise(*given))
    small_limits(50_000)
    difference = np.abs(model.denoise(noisy, tol) - exact)
    assert difference.max() < 1e-3 * np.ptp(noisy) and difference[:, 400:].max() < 1e-3 * 4000
    assert any(f.dtype == np.float64 for _, f in solved)
    assert max(np.prod(layout.shape) * f.itemsize for layout, f in solved) <= 4 * 50_000


@pytest.mark.filterwarnings("ignore:the image's noise level")
def test_the_few_edges_of_a_nearly_blank_tile_are_as_exact_as_any(small_limits):
    clean, noisy = scene((70, 280))
    with pytest.warns(ds.ConvergenceWarning):
        model = ds.learn(ds.Pairs([clean], [noisy]), prior="filters", max_iterations=1, follow_noise=False).model
    sparse = np.pad(noisy[:, :70], ((200, 200), (200, 700)), constant_values=1000)
    exact = model.denoise(sparse, 1e-6)
    small_limits(300_000)
    assert 0 < np.abs(model.denoise(sparse) - exact).max() < 1e-3 * 4000


def test_the_masks_of_solved_tiles_are_not_kept():
    for width in range(301, 313):
        ds.Model({"gaussian": 4000}, h=0.01, data_range=4000).denoise(scene((7, width))[1])
    grids = [item for item in gc.get_objects() if type(item) is AlignedGrid and item.shape[0] == 7]
    assert 0 < sum("mask" in vars(grid) for grid in grids) <= 4


def test_auto_in_tiles(run, small_limits):
    clean, noisy = scene((64, 600))
    np.save("a.npy", noisy)
    small_limits(25_000)
    assert run("denoise auto a.npy -o out")[0] == 0 and np.std(np.load("out/a.npy") - clean) < 60


def test_a_model_that_smooths_too_far_for_its_overlap_says_so(small_limits):
    small_limits()
    with pytest.warns(UserWarning, match="tiles .* may differ by up to 0.42%"):
        ds.Model({"gaussian": 500}, h=0.01).denoise(dask.array.zeros((50, 50, 500)))


@pytest.mark.parametrize("name", ["a.tif", "a.nii.gz"])
def test_memory_does_not_grow_with_the_file(run, small_limits, monkeypatch, name):
    small_limits()
    monkeypatch.setattr("dynsamp.files.lazy.slabs.__defaults__", (10_000, ()))
    monkeypatch.setattr(pieces, "PIECE", 20_000)
    tv(2)
    peaks = []
    for depth in (4, 4, 100):
        WRITERS[name](name, scene((depth, 100, 100))[1])
        tracemalloc.start()
        assert run(f"denoise m.json {name} -o out --overwrite --tol 0.01")[0] == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.25 * 100**3 * 2


def test_a_plane_beyond_the_limit_is_read_in_boxes_and_a_false_size_is_refused(run):
    array = zarr.create_array("a.zarr", shape=(10**9, 10**9), dtype="u1", chunks=(64, 64))
    array[10**8, 5] = 7
    assert open_image("a.zarr").read_item(0, (slice(10**8, 10**8 + 2), slice(4, 6))).tolist() == [[0, 7], [0, 0]]
    tv(2)
    status, _, errors = run("denoise m.json a.zarr -o out")
    assert status == 1 and "GB are free" in errors
    zarr.create_array("b.zarr", shape=(10**20, 64, 64), dtype="u1", chunks=(1, 64, 64))
    assert "past the limit" in run("denoise m.json b.zarr -o out")[2]


def test_the_tree_is_mirrored_and_the_output_is_no_input(run):
    ds.Model({"gaussian": 1200}, data_range=255).save("m.json")
    Path("clean").rename("noisy/day 2")
    Path("noisy/day 2/cells.nd2").touch()
    for _ in range(2):
        status, output, errors = run("denoise m.json noisy -o noisy/out --overwrite -q")
        assert status == 0 and "Wrote 28 of 28 files" in output and "Passed over 1" in output and "cells.nd2" in errors
    assert Path("noisy/out/day 2/scan3.png").exists() and Path("noisy/out/scan3.png").exists()
    assert "Wrote 4 of 4" in run("denoise m.json noisy/d*/scan1?.png -o some")[1] and os.listdir("some") == ["day 2"]


def test_an_interrupted_run_goes_on_where_it_stopped(run, small_limits, monkeypatch):
    small_limits()
    Path("in").mkdir()
    for name, shape in {"a": (30, 30), "b": (30, 30), "c": (8, 70, 80), "d": (30, 30)}.items():
        np.save(f"in/{name}.npy", scene(shape)[1])
    tv(2)
    run("denoise m.json in -o whole")
    solves, denoise = [], ds.Model.denoise

    def counted(*arguments, **options):
        solves.append(1)
        if len(solves) == 6:
            signal.raise_signal(signal.SIGTERM)
        return denoise(*arguments, **options)

    monkeypatch.setattr(ds.Model, "denoise", counted)
    status, _, errors = run("denoise m.json in -o out")
    assert status == 143 and "run the same command" in errors
    status, output, _ = run("denoise m.json in -o out")
    assert status == 0 and "2 of them before" in output and len(solves) == 11 + 1
    assert sorted(os.listdir("out")) == sorted(os.listdir("whole"))
    assert all(path.read_bytes() == Path("whole", path.name).read_bytes() for path in Path("out").iterdir())
    assert "exists" in run("denoise m.json in -o out")[2]


def test_a_volume_whose_slices_were_half_named_goes_on(run, monkeypatch):
    Path("in").mkdir()
    for k, plane in enumerate(scene((6, 20, 20))[1]):
        np.save(f"in/{k}.npy", plane)
    tv(3)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: Path("out/4.npy").exists() and signal.raise_signal(signal.SIGTERM))
        assert run("denoise m.json in -o out")[0] == 143 and not Path("out/0.npy").exists()
    assert run("denoise m.json in -o out")[0] == 0 and sorted(os.listdir("out")) == sorted(os.listdir("in"))


def test_the_pieces_outlast_a_disk_that_fills_at_the_end(run, small_limits, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    small_limits()
    np.save("a.npy", scene((8, 70, 80))[1])
    tv(2)
    with monkeypatch.context() as patch:
        patch.setattr("dynsamp.files.formats.arrays.write_npy", full)
        status, _, errors = run("denoise m.json a.npy -o out")
    assert status == 1 and "run the same command" in errors
    monkeypatch.setattr(ds.Model, "denoise", lambda *_, **__: pytest.fail("a piece was solved again"))
    assert run("denoise m.json a.npy -o out")[0] == 0 and os.listdir("out") == ["a.npy"]


def test_a_small_object_in_a_large_blank_image_is_denoised(run, small_limits, monkeypatch):
    clean, noisy = scene((64, 64))
    image = np.full((64, 4000), np.nan)
    image[:, -64:] = noisy
    np.save("a.npy", image)
    tv(2, follow_noise=True, usual_noise=150)
    small_limits()
    monkeypatch.setattr("dynsamp.noise.sample.SAMPLE", 1)
    assert run("denoise m.json a.npy -o out")[0] == 0 and np.std(np.load("out/a.npy")[:, -64:] - clean) < 75


@pytest.fixture
def large_pair(run, monkeypatch):
    clean, noisy = scene((330, 400))
    for name, image in (("c", clean), ("n", noisy)):
        tifffile.imwrite(f"{name}.tif", image, tile=(32, 32))
    whole = ds.learn(ds.Pairs(clean, noisy), checkpoint="whole.jsonl")
    monkeypatch.setattr("dynsamp.data.patched.TOO_LARGE", 100_000)
    monkeypatch.setitem(ds.data.patched.PATCH, 2, 80)
    return clean, noisy, whole


def test_learning_from_patches(run, large_pair, monkeypatch):
    clean, noisy, whole = large_pair
    monkeypatch.setattr("dynsamp.files.format.MAX_VALUES", 10_000)  # so that neither file can be read whole
    status, output, _ = run("learn c.tif n.tif --json --report r.html")
    found = json.loads(output)
    assert status == 0 and found["population"] == 20 and "patches, of about 80×80" in found["caveats"][0]
    assert found["skimage_weight"] * found["data_range"] == pytest.approx(
        whole.model.skimage_weight * whole.model.data_range, rel=0.05
    )
    assert found["psnr"]["held_out"] and "patch [" in Path("r.html").read_text()
    for line in ("c.tif n.tif --match", "n.tif", "c.tif --add-noise 0.05"):
        assert "patches" in run(f"learn {line} --rtol 0.3")[1]
    lazy = ds.Pairs(*(dask.array.from_array(image, chunks=100) for image in (clean, noisy)))
    assert ds.learn(lazy).weights == pytest.approx(found["weights"], rel=1e-9)
    assert ds.learn(ds.Pairs(clean, noisy), checkpoint="whole.jsonl").weights == whole.weights
