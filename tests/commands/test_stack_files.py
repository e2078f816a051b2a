"""`dynsamp denoise auto` on files of frames and bands: whole, in windows, resumed, and in the report."""

import json
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits

import dynsamp as ds
from dynsamp.auto import stacks
from dynsamp.commands import pieces
from dynsamp.data.stacks import time_lapse

CLEAN = 1000 * time_lapse(12, 40, np.random.default_rng(0))[:, :, :36]
NOISY = np.random.default_rng(1).normal(CLEAN, 40)


def shared(stack, axes="TYX", **options):
    return ds.denoise(stack, axes=axes, say=len, **options)


def write_tiff(name, frames, axes="TYX"):
    tifffile.imwrite(name, frames, photometric="minisblack", metadata={"axes": axes})


def write_nifti(name, array):
    nibabel.save(nibabel.Nifti1Image(array, np.diag([1, 1, 2, 1])), name)


FILES = {
    "named.tif": lambda name: write_tiff(name, NOISY),
    "channels.tif": lambda name: write_tiff(name, NOISY, "CYX"),
    "plain.tif": lambda name: tifffile.imwrite(name, NOISY, metadata=None),
    "a.npy": lambda name: np.save(name, NOISY),
    "a.fits": lambda name: fits.writeto(name, NOISY),
    "a.nii": lambda name: write_nifti(name, np.moveaxis(NOISY, 0, -1)[:, :, None]),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_comes_out_as_its_array_does(run, name):
    FILES[name](name)
    status, _, errors = run(f"denoise auto {name} -o out")
    result = ds.read_image(f"out/{name}").squeeze()
    assert status == 0 and "Shared between the" in errors
    assert np.std((np.moveaxis(result, -1, 0) if name == "a.nii" else result) - shared(NOISY)) < 0.01 * 40


@pytest.mark.parametrize("option", ["--independent", "--axes SYX", "--axes ZYX"])
def test_frames_can_be_kept_apart(run, option):
    write_tiff("a.tif", NOISY[:2])
    status, _, errors = run(f"denoise auto a.tif -o out {option}")
    assert status == 0 and "share" not in errors.lower()
    assert np.array_equal(ds.read_image("out/a.tif"), shared(NOISY[:2], "SYX"))


def test_slices_with_a_spacing_are_depth_and_a_saved_model_takes_frames_one_by_one(run):
    write_nifti("a.nii", np.moveaxis(NOISY[:2], 0, -1))
    assert "share" not in run("denoise auto a.nii -o out")[2].lower()
    write_tiff("a.tif", NOISY)
    (model := ds.Model({"gaussian": 800}, data_range=1000, dimensions=2)).save("m.json")
    assert run("denoise m.json a.tif -o out --independent")[0] == 0
    assert np.allclose(ds.read_image("out/a.tif"), [model.denoise(frame) for frame in NOISY], rtol=1e-3)


@pytest.mark.parametrize(("option", "axes"), [("", "YXST"), ("--volume", "YXZT")])
def test_a_series_of_volumes(run, rng, option, axes):
    series = rng.normal(np.stack([CLEAN[0] + 30 * k for k in range(4)], -1)[..., None] * np.linspace(1, 0.4, 12), 40)
    write_nifti("a.nii", series)
    assert run(f"denoise auto a.nii -o out {option}")[0] == 0
    assert np.std(ds.read_image("out/a.nii") - shared(series, axes)) < 0.01 * 40


def test_the_phases_of_a_mosaic_share_apart(run, rng):
    clean = CLEAN * np.tile([[1, 0.5], [0.5, 0.2]], (20, 18))
    fits.writeto("a.fits", rng.normal(clean, 20), fits.Header({"BAYERPAT": "RGGB"}))
    status, output, errors = run("denoise auto a.fits -o out")
    assert (
        status == 0 and "Bayer" in output and "Channel 3" in errors and np.std(ds.read_image("out/a.fits") - clean) < 8
    )


@pytest.fixture
def long_film(run, rng, monkeypatch):
    "A film that takes three windows of time."
    monkeypatch.setattr(stacks, "MOST_FRAMES", 40)
    return rng.normal(CLEAN[np.arange(70) % 12], 40)


@pytest.mark.parametrize("dtype", ["f8", "i2"])
def test_windows_of_a_file_are_faded_as_those_of_an_array(long_film, run, dtype):
    frames = long_film.astype(dtype)
    frames[20:50, :5, :9] = -999
    write_tiff("a.tif", frames)
    status, output, _ = run("denoise auto a.tif -o out --missing -999 --json")
    result = ds.read_image("out/a.tif")
    assert status == 0 and len(json.loads(output)[0]["methods"]) == 3 and result.dtype == dtype
    assert np.array_equal(result == -999, frames == -999)
    assert np.abs(result - shared(frames, missing=-999)).max() <= (1 if dtype == "i2" else 1e-3)


def test_a_stack_resumes_with_its_next_window(long_film, run, monkeypatch):
    write_tiff("a.tif", long_film)
    calls, denoise_piece = [], pieces.denoise_piece

    def interrupted_once(*arguments):
        calls.append(arguments[3])
        if len(calls) == 2:
            raise KeyboardInterrupt
        return denoise_piece(*arguments)

    monkeypatch.setattr(pieces, "denoise_piece", interrupted_once)
    assert [run("denoise auto a.tif -o out")[0] for _ in range(2)] == [130, 0]
    assert len(calls) == 4 and np.allclose(ds.read_image("out/a.tif"), shared(long_film), atol=1e-3)


def test_memory_does_not_grow_with_the_frames(run, rng):
    peaks = []
    for count in (200, 200, 1000):
        write_tiff("a.tif", rng.normal(CLEAN[np.arange(count) % 12], 40).astype("i2"))
        tracemalloc.start()
        assert run("denoise auto a.tif -o out --overwrite")[0] == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize(("name", "output"), [("a.nii.gz", "out"), ("a.nii", "b.tif"), ("a.nii", "b.npy")])
def test_the_report_steps_through_the_frames(run, name, output):
    FILES["a.nii"](name)
    assert run(f"denoise auto {name} -o {output} --report r.html")[0] == 0
    page = Path("r.html").read_text()
    assert 'type="range"' in page and "changes most suddenly" in page and "Shared between the frames" in page
    assert "No pictures" not in page and 'src="http' not in page


def test_the_report_of_single_images_and_of_a_failure(run):
    ds.Model({"gaussian": 1200}, data_range=255).save("m.json")
    Path("noisy/<i>.png").write_text("no image")
    assert run("denoise m.json noisy -o out --report r.html")[0] == 1
    page = Path("r.html").read_text()
    assert page.count("<img") == 3 and "&lt;i&gt;.png" in page and "<i>" not in page


@pytest.mark.parametrize(("name", "message"), [("noisy/scan0.png", "must name a page"), ("r.html", "exists")])
def test_the_report_replaces_nothing(run, name, message):
    Path("r.html").write_text("mine")
    status, _, errors = run(f"denoise auto noisy -o out --report {name}")
    assert status == 1 and message in errors and not Path("out").exists() and Path("r.html").read_text() == "mine"
