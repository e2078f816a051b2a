"""`dynsamp denoise`, on folders, colour and volumes."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image
from skimage import data

import dynsamp as ds


@pytest.fixture
def model(run):
    assert run("learn clean noisy -o m.json")[0] == 0
    return ds.Model.load("m.json")


def test_one_bad_file_does_not_stop_the_batch(run, model):
    Path("noisy/scan1.png").write_bytes(b"\x89PNG")
    Path("noisy/Thumbs.db").write_text("stray")
    status, output, errors = run("denoise m.json noisy -o out --json -q")
    assert status == 1 and errors.count("\n") == 1 and "scan1.png" in errors
    assert [bool(result["error"]) for result in json.loads(output)] == [k == 1 for k in range(14)]
    assert len(list(Path("out").iterdir())) == 13
    written = ds.read_image("out/scan5.png")
    assert written.dtype == np.uint8 and np.abs(written - model.denoise(ds.read_image("noisy/scan5.png"))).max() < 0.55


def test_one_file_may_change_its_format(run, model):
    status, _, errors = run("denoise m.json noisy/scan0.png -o one.tif")
    assert status == 0 and "PNG was written as TIFF" in errors and ds.read_image("one.tif").shape == (48, 56)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("m.json noisy -o noisy --overwrite", "would replace the input"),
        ("m.json noisy -o clean", "--overwrite"),
        ("m.json noisy clean -o out", "would both be written"),
        ("m.json noisy -o one.png", "must name a folder"),
        ("m.json noisy -o out --volume", "learned on 2-D"),
        ("m.json noisy -o out --tol 0", "--tol"),
        ("m.json absent.png -o out", "absent.png"),
        ("absent.json noisy -o out", "absent.json"),
        ("noisy/scan0.png noisy -o out", "not a dynsamp model"),
    ],
)
def test_bad_requests_change_nothing(run, model, arguments, message):
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    status, _, errors = run(f"denoise {arguments}")
    assert status == 1 and message in errors
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def test_a_foreign_image_warns_but_a_faint_end_slice_does_not(run, model):
    image = ds.read_image("noisy/scan0.png").astype(float)
    np.save("stack.npy", [image / 100, image, image])
    np.save("faint.npy", image / 255)
    assert run("denoise m.json stack.npy -o out -q")[2] == ""
    assert "faint.npy: the image spans" in run("denoise m.json faint.npy -o out -q")[2]


def test_colour_files_need_no_flag(run):
    clean = data.astronaut()[60:124, 180:244]
    noisy = np.uint8(ds.add_noise(clean, gaussian=12, seed=0, clip=True).round())
    Image.fromarray(clean).save("a_clean.png")
    Image.fromarray(noisy).save("a_noisy.png")
    assert run("learn a_clean.png a_noisy.png -o m.json --report r.html")[0] == 0
    assert run("denoise m.json a_noisy.png -o out")[0] == 0
    assert np.abs(ds.read_image("out/a_noisy.png") - ds.Model.load("m.json").denoise(noisy)).max() < 0.55
    assert ds.Model.load("m.json").channel_axis == -1


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "huber"])
def test_volume_keeps_its_geometry(run, noise):
    clean, affine = 1000 * ds.brain_slices(100)[40:48, 30:62, 30:62].T, np.diag([1.0, 1.0, 2.0, 1.0])
    noisy = ds.add_noise(clean, poisson=0.1, missing=0.02 * (noise == "huber"), seed=0)
    for name, volume in [("clean", clean), ("noisy", noisy)]:
        shutil.rmtree(name)
        Path(name).mkdir()
        nibabel.save(nibabel.Nifti1Image(volume.astype(np.int16), affine), f"{name}/head.nii.gz")
    assert run(f"learn clean noisy --volume --noise {noise} -o m.json --report r.html")[0] == 0
    assert run("denoise m.json noisy -o out")[0] == 0
    model, written = ds.Model.load("m.json"), nibabel.load("out/head.nii.gz")
    assert (model.dimensions, model.spacing) == (3, (1, 1, 2))
    assert np.array_equal(written.affine, affine) and written.get_data_dtype() == np.int16
    assert np.abs(written.get_fdata() - model.denoise(noisy.astype(np.int16))).max() < 1
