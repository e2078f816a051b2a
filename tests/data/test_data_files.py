import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import nibabel
import numpy as np
import pytest
from PIL import Image
from pydicom.uid import RTPlanStorage

from dynsamp.data import files
from dynsamp.data.pairs import Pairs
from dynsamp.files.formats.nifti import Nifti


@pytest.fixture
def folders(tmp_path):
    "A function that fills a clean and a noisy folder with flat images, of the levels that it is given by name."

    def make(clean, noisy):
        for side, levels in (("clean", clean), ("noisy", noisy)):
            (tmp_path / side).mkdir()
            for name, level in levels.items():
                (path := tmp_path / side / name).parent.mkdir(exist_ok=True)
                Image.new("L" if isinstance(level, int) else "RGB", (7, 6), level).save(path)
        return tmp_path / "clean", tmp_path / "noisy"

    return make


def levels(pairs):
    return [(clean.mean(), noisy.mean()) for clean, noisy in pairs]


def test_names_pair_and_strays_are_passed_over(folders, dicom):
    clean, noisy = folders(
        {"img10_clean.png": 3, "IMG2_GT.tif": 2, "ground_truth-a.png": 1, "raw.png": 4, "ref.png": 5},
        {"noisy_img10.TIFF": 13, "img2.png": 12, "a.png": 11, "raw.png": 14, "ref.tif": 15},
    )
    for stray in ("Thumbs.db", ".DS_Store", "._a.png", "notes.txt", "README"):
        (noisy / stray).write_bytes(b"\0" * 200)
    plan = dicom(np.zeros((2, 2), np.uint8), SOPClassUID=RTPlanStorage)
    del plan.Rows, plan.PixelData
    plan.save_as(clean / "plan.dcm", enforce_file_format=True)
    pairs = Pairs.from_files(clean, noisy)
    assert levels(pairs) == [(k, 10 + k) for k in range(1, 6)] and pairs.name(1) == str(noisy / "img2.png")


def test_subfolders_pair_by_name(folders):
    pairs = Pairs.from_files(*folders({"p_gt/a.png": 1, "q_gt/a.png": 2}, {"P/a.png": 11, "Q/a.png": 12}))
    assert levels(pairs) == [(1, 11), (2, 12)]


@pytest.mark.parametrize(
    ("clean", "noisy", "words"),
    [
        ({"a.png": 1, "b.png": 1}, {"a.png": 1, "c.png": 1}, r"no partner.*b\.png.*c\.png"),
        ({"a.png": 1}, {"a.png": 1, "a_noisy.png": 1}, r"a_noisy\.png.*exactly one"),
        ({"a.png": 1, "a.tif": 1}, {"a.png": 1}, r"a\.tif.*exactly one"),
        ({"a.png": 1}, {}, "noisy holds no images"),
        ({"a.png": 1, "b.png": (1, 2, 3)}, {"a.png": 1, "b.png": (1, 2, 3)}, r"a\.png is grey but .*b\.png"),
    ],
)
def test_bad_folders(folders, clean, noisy, words):
    with pytest.raises(ValueError, match=words):
        Pairs.from_files(*folders(clean, noisy))


def test_bad_arguments(folders):
    clean, noisy = folders({"a.png": 1}, {"a.png": 2})
    for arguments, options, words in (
        ((clean,), {}, "add_noise"),
        ((clean, noisy), {"add_noise": {"gaussian": 1}}, "not both"),
        ((clean,), {"add_noise": 0.1}, "dict"),
        ((clean, noisy / "absent"), {}, "absent does not exist"),
        ((np.ones((5, 5)), noisy), {}, "clean must be a path"),
        ((clean, noisy), {"volume": True}, "a.png is a flat image"),
        ((clean, noisy), {"channel_axis": -1}, "a.png has no channels"),
    ):
        with pytest.raises((ValueError, TypeError, FileNotFoundError), match=words):
            Pairs.from_files(*arguments, **options)


def test_unequal_counts_and_shapes(tmp_path):
    for name, shape in {"a": (5, 6, 7), "b": (2, 6, 7), "c": (5, 7, 6)}.items():
        np.save(tmp_path / f"{name}.npy", np.ones(shape))
    with pytest.raises(ValueError, match="a.npy holds 5 images but .*b.npy holds 2"):
        Pairs.from_files(tmp_path / "a.npy", tmp_path / "b.npy")
    with pytest.raises(ValueError, match="c.npy, slice 3 has shapes"):
        Pairs.from_files(tmp_path / "a.npy", tmp_path / "c.npy")[3]


def test_colour_is_declared(folders):
    pairs = Pairs.from_files(*folders({"a.png": (1, 2, 3)}, {"a.tif": (4, 5, 6)}))
    assert pairs.channel_axis == -1 and pairs[0][1][0, 0].tolist() == [4, 5, 6]
    assert pairs.with_layout(channel_axis=0)[0][1][:, 0, 0].tolist() == [4, 5, 6]


def test_a_worker_elsewhere_reads_its_own_files(tmp_path, rng, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", stack := rng.integers(256, size=(5, 100, 100), dtype=np.uint8))
    pairs = Pairs.from_files("a.npy", add_noise={"gaussian": 10}, seed=3)
    parcel = pickle.dumps(pairs.source(2))
    code = "import pickle, sys; sys.stdout.buffer.write(pickle.dumps(pickle.load(sys.stdin.buffer)()))"
    result = subprocess.run([sys.executable, "-c", code], input=parcel, cwd=tmp_path.parent, capture_output=True)
    assert len(parcel) < 2000 and pairs.survey().data_range == 255
    np.testing.assert_array_equal(pickle.loads(result.stdout), Pairs.simulated(stack, gaussian=10, seed=3)[2])


def test_a_compressed_volume_is_decoded_once_and_only_when_sampled(tmp_path, rng, monkeypatch):
    reads, read = [], Nifti._read
    monkeypatch.setattr(Nifti, "_read", lambda file, part: reads.append(file.path.name) or read(file, part))
    monkeypatch.setattr(files, "CACHE_BYTES", 0)
    volume = rng.random((6, 7, 20))
    for name in "abc":
        nibabel.Nifti1Image(volume, np.eye(4)).to_filename(tmp_path / f"{name}.nii.gz")
    pairs = Pairs.from_files(tmp_path, add_noise={"gaussian": 1})
    assert len(pairs) == 60 and not reads
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(
            [clean for clean, _ in pool.map(pairs.__getitem__, range(20))], np.moveaxis(volume, 2, 0)
        )
    assert reads == ["a.nii.gz"]
    assert len(list(pairs)) == 60 and len(files._decoded) == 2
    before = pairs.fingerprint()
    nibabel.Nifti1Image(2 * volume, np.eye(4)).to_filename(tmp_path / "c.nii.gz")
    os.utime(tmp_path / "c.nii.gz", (5, 5))
    assert pairs.fingerprint() != before and np.array_equal(pairs[-1][0], 2 * volume[..., -1])


def test_volumes_need_one_spacing(tmp_path):
    for name, step in {"a": 2, "b": 3}.items():
        nibabel.Nifti1Image(np.ones((5, 6, 3)), np.diag([1, 1, step, 1])).to_filename(tmp_path / f"{name}.nii")
    with pytest.raises(ValueError, match="a.nii has voxels of 1 × 1 × 2 but .*b.nii has 1 × 1 × 3"):
        Pairs.from_files(tmp_path, tmp_path, volume=True)
    pairs = Pairs.from_files(tmp_path, tmp_path)
    assert (len(pairs), pairs.spacing) == (6, None)
    assert [clean.shape for clean, _ in pairs.with_layout(spacing=(1, 1, 2.5))] == [(5, 6, 3)] * 2


@pytest.mark.parametrize(("names", "step"), [("wzxy", 2.5), ("abcd", 2.5), ("cadb", 2.51)])
def test_series_pair_in_spatial_order(tmp_path, rng, series, names, step):
    volume = rng.integers(999, size=(4, 6, 7), dtype=np.int16)
    series(volume, tmp_path / "clean", "cadb")
    series(volume + 1, tmp_path / "noisy", names, step)
    slices = Pairs.from_files(tmp_path / "clean", tmp_path / "noisy")
    np.testing.assert_array_equal(list(slices), np.stack([volume, volume + 1], axis=1))
    volumes = Pairs.from_files(tmp_path / "clean", tmp_path / "noisy", volume=True)
    assert len(volumes) == 1 and volumes.spacing == (2.5, 0.5, 0.75)
    np.testing.assert_array_equal(volumes[0], [volume, volume + 1])


def test_a_series_with_a_gap_is_no_volume(tmp_path, series):
    series(np.ones((5, 6, 7), np.int16), tmp_path, ["a", "b", None, "d", "e"])
    assert len(Pairs.from_files(tmp_path, tmp_path)) == 4
    with pytest.raises(ValueError, match="b and d lie 5 mm apart"):
        Pairs.from_files(tmp_path, tmp_path, volume=True)
