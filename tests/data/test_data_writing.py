import os

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

from dynsamp.core.atomic import atomic_write
from dynsamp.files.format import to_stored
from dynsamp.files.writing import group_series, list_images, transform_file, transform_series


def same(image, channel_axis, spacing):
    return image


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"])
def test_integers_round_and_never_wrap(dtype):
    stored, clipped = to_stored(np.array([-1e30, 1.4, 1.6, 1e30]), dtype)
    limits = np.iinfo(dtype)
    assert stored[:3].tolist() == [limits.min, 1, 2] and stored[3] >= limits.max * (1 - 1e-15) and clipped == 2


def test_transform_gets_slices_or_volumes(tmp_path, rng):
    volume, calls = rng.random((5, 6, 2)).astype(np.float32), []
    nibabel.Nifti1Image(volume, np.diag([1, 2, 3, 1])).to_filename(tmp_path / "a.nii")

    def double(image, channel_axis, spacing):
        calls.append((image.shape, image.dtype, channel_axis, spacing))
        return 2 * image

    transform_file(tmp_path / "a.nii", tmp_path / "b.nii.gz", double)
    transform_file(tmp_path / "b.nii.gz", tmp_path / "b.nii.gz", double, volume=True, overwrite=True)
    assert calls == [((5, 6), float, None, None)] * 2 + [((5, 6, 2), float, None, (1, 2, 3))]
    np.testing.assert_array_equal(nibabel.load(tmp_path / "b.nii.gz").dataobj, 4 * volume)


@pytest.mark.parametrize("channels", [2, 3, 4])
@pytest.mark.parametrize("name", ["b.png", "b.tif", "b.npy"])
def test_conversion_keeps_values_and_alpha(tmp_path, rng, name, channels):
    pixels = rng.integers(100, size=(6, 7, channels), dtype=np.uint8)
    Image.fromarray(pixels).save(tmp_path / "a.png")
    notes = transform_file(tmp_path / "a.png", tmp_path / name, lambda image, *_: image + 1)
    pixels[..., : 1 if channels == 2 else 3] += 1
    if name == "b.npy":
        np.testing.assert_array_equal(np.load(tmp_path / name), pixels)
    else:
        with Image.open(tmp_path / name) as written:
            np.testing.assert_array_equal(written, pixels)
    assert bool(notes) == (name != "b.png")


def test_nifti_slices_become_tiff_pages(tmp_path, rng):
    nibabel.Nifti1Image(volume := rng.random((5, 6, 3)), np.eye(4)).to_filename(tmp_path / "a.nii")
    assert "geometry" in transform_file(tmp_path / "a.nii", tmp_path / "a.tif", same)[0]
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        np.testing.assert_array_equal([page.asarray() for page in tiff.pages], np.moveaxis(volume, 2, 0))


@pytest.mark.parametrize("name", ["b.png", "b.jpg", "b.nii", "b.dcm", "b.bmp", "b", "a.npy"])
def test_impossible_targets_are_refused_before_the_work(tmp_path, name):
    np.save(tmp_path / "a.npy", np.ones((6, 7)))
    with pytest.raises((ValueError, FileExistsError), match="a.npy"):
        transform_file(tmp_path / "a.npy", tmp_path / name, lambda *_: pytest.fail("transformed"))
    assert os.listdir(tmp_path) == ["a.npy"]


@pytest.mark.parametrize("result", [np.full((6, 7), np.nan), np.ones(7), None])
def test_a_bad_result_is_not_written(tmp_path, result):
    np.save(tmp_path / "a.npy", np.ones((6, 7), np.uint8))
    with pytest.raises((ValueError, TypeError), match="a.npy"):
        transform_file(tmp_path / "a.npy", tmp_path / "b.npy", lambda *_: result)
    assert os.listdir(tmp_path) == ["a.npy"]


@pytest.mark.parametrize("links", [True, False])
def test_a_file_that_appears_meanwhile_is_kept(tmp_path, monkeypatch, links):
    def unsupported(*_):
        raise PermissionError

    if not links:
        monkeypatch.setattr(os, "link", unsupported)
    with pytest.raises(FileExistsError), atomic_write(tmp_path / "a") as draft:
        draft.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    with atomic_write(tmp_path / "b") as draft:
        draft.write_text("ours")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "theirs", "b": "ours"}


def test_list_images(tmp_path):
    for name in ("a10.png", "a2.nii.gz", "broken.dcm", "Thumbs.db", ".a.png"):
        (tmp_path / name).touch()
    (tmp_path / "empty").mkdir()
    found = list_images([tmp_path, tmp_path / "a10.png", str(tmp_path / "absent.png")])
    assert [path.name for path in found] == ["a2.nii.gz", "a10.png", "broken.dcm", "absent.png"]
    assert group_series(found) == [[path] for path in found]
    with pytest.raises(ValueError, match="empty holds no images"):
        list_images(tmp_path / "empty")


def test_series_as_one_volume(tmp_path, rng, series):
    volume = rng.integers(999, size=(4, 6, 7), dtype=np.int16)
    series(volume, tmp_path, "cadb", RescaleSlope=2, RescaleIntercept=0)
    series(volume, tmp_path, "xy", SeriesInstanceUID="1.2.4")
    first, second = group_series(list_images(tmp_path))
    assert [path.name for path in first + second] == list("cadbxy")
    targets = {path: tmp_path / "out" / path.name for path in sorted(first)}
    assert transform_series(targets, lambda image, *_: image.cumsum(axis=0)) == []
    np.testing.assert_array_equal([pydicom.dcmread(targets[path]).pixel_array for path in first], volume.cumsum(axis=0))
    with pytest.raises(FileExistsError):
        transform_series(targets, same)
    with pytest.raises(ValueError, match="one DICOM series"):
        transform_series({path: tmp_path / "new" / path.name for path in first + second}, same)
