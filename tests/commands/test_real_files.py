"""Files as users have them, from the command line to the result."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile

import dynsamp as ds

CLEAN = 400 + 3000 * ds.brain_slices(6)[:, 50:98, 50:98]
NOISY = CLEAN + np.random.default_rng(0).normal(0, 150, CLEAN.shape)


@pytest.fixture
def model(run):
    model = ds.Model({"gaussian": 1200}, h=1 / 48, data_range=4000, dimensions=2)
    model.save("m.json")
    return model


def test_match_on_the_command_line(run):
    np.save("long.npy", CLEAN)
    np.save("short.npy", 1.4 * np.roll(NOISY, 3, axis=2))
    status, output, errors = run("learn long.npy short.npy -q")
    assert status == 3 and "NOT CONVERGED" in output and "3 right" in errors and "gain of 1." in errors
    assert run("learn long.npy short.npy -q --match")[::2] == (0, "")
    assert "give both" in run("learn short.npy --match")[2]


def test_a_last_axis_of_one_is_a_channel(run, model):
    np.save("c.npy", CLEAN[..., None])
    np.save("n.npy", NOISY[..., None])
    for option in ("", "--channel-axis -1", "--axes SYXC"):
        fit = json.loads(run(f"learn c.npy n.npy --json {option}")[1])
        assert fit["weights"] == ds.learn(ds.Pairs(CLEAN, NOISY)).weights
    assert "6 images of 48×48" in run("denoise m.json n.npy -o out")[1]
    np.testing.assert_allclose(np.load("out/n.npy")[..., 0], model.denoise(NOISY), rtol=1e-4)


@pytest.mark.parametrize(
    "name, shape",
    [
        ("a.npy", (48, 48, 2)),
        ("a.npy", (60, 48, 9)),
        ("a.tif", (48, 40, 2)),
        ("a.mat", (4, 5, 48, 48, 3)),
        ("a.mat", (9, 48, 48)),
    ],
)
def test_slivers_are_refused_with_the_option_that_helps(run, model, name, shape):
    save = {"a.npy": np.save, "a.tif": tifffile.imwrite, "a.mat": lambda name, a: scipy.io.savemat(name, {"blocks": a})}
    save[name](name, np.ones(shape))
    for line in (f"denoise m.json {name} -o out -q", f"learn {name} {name}", f"denoise auto {name} -o out -q"):
        status, _, errors = run(line)
        assert status == 1 and "--axes" in errors and not Path("out").exists()


@pytest.mark.parametrize("shape", [(48, 48, 2), (60, 48, 9)])
def test_slivers_are_refused_in_python(model, shape):
    for call in (model.denoise, lambda image: ds.Pairs(image, image)[0]):
        with pytest.raises(ValueError, match="channel_axis=-1"):
            call(np.ones(shape))


def test_a_fourth_plane_is_said_to_be_alpha_and_can_be_denoised(run, model):
    tifffile.imwrite("a.tif", NOISY[:4], photometric="rgb", planarconfig="separate", extrasamples=["unassalpha"])
    assert "taken for alpha and left as it is, unless you give --axes CYX" in run("denoise m.json a.tif -o out -q")[1]
    np.testing.assert_array_equal(tifffile.imread("out/a.tif")[3], NOISY[3])
    assert run("denoise m.json a.tif -o planes --axes ZYX")[0] == 0
    np.testing.assert_allclose(tifffile.imread("planes/a.tif"), model.denoise(NOISY[:4]), rtol=1e-4)


@pytest.mark.parametrize("kind", ["tv", "filters", "version 1"])
def test_a_model_from_nifti_lies_the_right_way_on_a_tiff(run, kind):
    for name, volume in [("c.nii", CLEAN), ("n.nii", NOISY)]:
        nibabel.Nifti1Image(np.moveaxis(volume, 0, -1), np.diag([1, 1, 5, 1.0])).to_filename(name)
    tifffile.imwrite("n.tif", NOISY)
    if kind == "version 1":
        ds.Model({"gaussian": 1200}, h=1 / 48, data_range=4000, dimensions=3, spacing=(1, 1, 5)).save("m.json")
    else:
        run(f"learn c.nii n.nii --volume -o m.json --prior {kind} --max-iterations 1")
    assert run("denoise m.json n.nii n.tif -o out -q")[::2] == (0, "")
    np.testing.assert_allclose(np.moveaxis(ds.read_image("out/n.tif"), 0, -1), ds.read_image("out/n.nii"), rtol=1e-9)


@pytest.mark.parametrize("thick", [0, 1, 2])
def test_the_thick_axis_finds_its_place_in_any_file(run, thick):
    spacing = tuple(5.0 if axis == thick else 1.0 for axis in range(3))
    model = ds.Model({"gaussian": 1200}, h=1 / 48, data_range=4000, dimensions=3, spacing=spacing, axes="YXZ")
    model.save("m.json")
    expected = np.moveaxis(model.denoise(np.moveaxis(NOISY, 0, thick)), thick, 0)
    tifffile.imwrite("stack.tif", NOISY)
    np.save("stack.npy", NOISY)
    np.save("as_learned.npy", np.moveaxis(NOISY, 0, thick))
    assert (
        "6×48×48 in the model's voxels of 5×1×1" in run("denoise m.json stack.tif stack.npy as_learned.npy -o out")[1]
    )
    for result in (
        tifffile.imread("out/stack.tif"),
        np.load("out/stack.npy"),
        np.moveaxis(np.load("out/as_learned.npy"), thick, 0),
    ):
        np.testing.assert_allclose(result, expected, rtol=1e-3)


def test_rounding_is_warned_of_and_floats_avoid_it(run):
    counts = np.random.default_rng(0).poisson(0.3, (48, 48)).astype(np.uint8)
    tifffile.imwrite("low.tif", counts)
    ds.Model({"gaussian": 60}).save("m.json")
    for target in ("out", "low.npy"):
        assert "takes the mean from 0.3" in run(f"denoise m.json low.tif -o {target}")[2]
    assert run("denoise m.json low.tif -o floats -q --dtype float32")[::2] == (0, "")
    assert tifffile.imread("floats/low.tif").mean() == pytest.approx(counts.mean(), rel=1e-4)


def test_floats_from_each_format(run, model, dicom):
    image = NOISY[0].astype(np.int16)
    nibabel.Nifti1Image(image, np.eye(4)).to_filename("a.nii")
    scipy.io.savemat("b.mat", {"image": image})
    dicom(image, Path("c.dcm").absolute())
    assert run("denoise m.json a.nii b.mat c.dcm noisy/scan0.png -o out --dtype float32")[0] == 0
    for name in ("a.nii", "b.mat", "c.tif"):
        np.testing.assert_allclose(
            ds.read_image(f"out/{name}"), np.float32(model.denoise(image)), rtol=1e-4, strict=True
        )
    assert ds.read_image("out/scan0.tif").dtype == np.float32


def test_darkening_is_stated(run):
    np.save("a.npy", np.random.default_rng(0).poisson(CLEAN[0] / 500) / 8)
    ds.Model({"poisson": 80}).save("m.json")
    errors = run("denoise m.json a.npy -o out")[2]
    assert f"lowered the mean by {1 - np.load('out/a.npy').mean() / np.load('a.npy').mean():.1%}" in errors


@pytest.mark.parametrize("name", ["m.json", "auto"])
def test_nan_is_written_back(run, model, name):
    volume = np.moveaxis(NOISY[:3], 0, -1).astype(np.float32)
    volume[:10] = volume[..., 2] = np.nan
    nibabel.Nifti1Image(volume, np.eye(4)).to_filename("a.nii.gz")
    assert run(f"denoise {name} a.nii.gz -o out")[0] == 0
    result = nibabel.load("out/a.nii.gz").get_fdata()
    assert np.array_equal(np.isnan(result), np.isnan(volume)) and np.std((result[..., 0] - CLEAN[0])[10:]) < 120


def test_padded_ct_from_learning_to_a_new_series(run, dicom):
    outside = np.hypot(*np.indices((48, 48)) - 23.5) > 24
    for folder, volume in [("full", CLEAN), ("low", NOISY)]:
        for k, image in enumerate(volume[:4]):
            tags = {"PixelPaddingValue": -2000, "SeriesInstanceUID": f"1.2.{k // 2}", "SeriesDescription": folder}
            dicom(np.int16(np.where(outside, -2000, image)), Path(f"{folder}/{k}.dcm").absolute(), **tags)
    assert run("learn full low -o m.json -q --report r.html")[::2] == (0, "")
    assert ds.Model.load("m.json").intensities[0] > -1000
    assert (
        run("denoise m.json low/0.dcm low/2.dcm -o out")[0] == run("denoise m.json low/1.dcm low/3.dcm -o out")[0] == 0
    )
    old, new = ([pydicom.dcmread(f"{folder}/{k}.dcm") for k in range(4)] for folder in ("low", "out"))
    assert all(np.array_equal(one.pixel_array == -2000, outside) for one in new)
    series = [one.SeriesInstanceUID for one in new]
    assert series[0] == series[1] != series[2] == series[3] and not {"1.2.0", "1.2.1"} & set(series)
    assert new[1].SeriesDescription == "low denoised" and "dynsamp" in new[1].DerivationDescription
    assert new[1].SourceImageSequence[0].ReferencedSOPInstanceUID == old[1].SOPInstanceUID
    ds.Model({"gaussian": 500}, data_range=3000).save("other.json")
    run("denoise other.json low/0.dcm -o other")
    assert pydicom.dcmread("other/0.dcm").SeriesInstanceUID != series[0]


def test_the_terminal_labels_the_scores(run):
    for k in range(3, 14):
        Path(f"clean/scan{k}.png").unlink()
        shutil.move(f"noisy/scan{k}.png", ".")
    assert "on the pairs that it was learned on (" in run("learn clean noisy --report r.html")[1].splitlines()[-1]
