"""Bad pairs are named with their cause and its size, good ones pass in silence, and `matched` corrects what it can."""

import pickle
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import nibabel
import numpy as np
import pytest
from databases import SPOILS, database
from scipy import ndimage
from skimage import data

import dynsamp as ds
from dynsamp.data import matched
from dynsamp.data.survey import DataWarning

CLEAN = 1200 + 3000 * ds.brain_slices(6)[:, 40:104, 30:94]
NOISE = np.random.default_rng(0).normal(0, 200, CLEAN.shape)


def warned(pairs):
    with warnings.catch_warnings(record=True, action="always") as caught:
        pairs.survey()
    return [str(warning.message) for warning in caught]


def test_sound_databases_pass_in_silence():
    alarms = [(about, said) for pairs, about in map(database, range(200)) if (said := warned(pairs))]
    assert len(alarms) <= 4, alarms


def test_spoiled_databases_draw_a_warning():
    spoiled = (database(seed, SPOILS[seed % len(SPOILS)]) for seed in range(200))
    missed = [about for pairs, about in spoiled if not warned(pairs)]
    assert len(missed) <= 10, missed


@pytest.mark.parametrize(
    "seen, words",
    [
        (ndimage.shift(CLEAN, (0, 2, -3), mode="nearest"), r"moved by 3.6 pixels \(2 down and 3 left\)"),
        (1.4 * CLEAN, r"a gain of 1\.(4|39|41) "),
        (CLEAN + 500, r"a gain of 1 and an offset of (49\d|50\d)"),
        (6000 - CLEAN, r"a gain of -(1|0\.99)"),
        (CLEAN[:, ::-1], "upside down"),
        (CLEAN[:, :, ::-1], "mirrored left to right"),
        (CLEAN.swapaxes(1, 2), "transposed"),
        (np.rot90(CLEAN, axes=(1, 2)), "turned by 90°"),
        (ndimage.rotate(CLEAN, 4, (1, 2), reshape=False, mode="nearest"), "rotated by roughly [34]"),
        (ndimage.zoom(CLEAN, (1, 68 / 64, 68 / 64))[:, 2:-2, 2:-2], r"magnified by roughly \+[5-7]"),
        (np.roll(CLEAN, -1, axis=0), "off by one.*of pair 1"),
        (1200 + 12.0 * data.camera()[64:448, 200:264].reshape(6, 64, 64), "unrelated"),
    ],
)
def test_the_pair_the_cause_and_its_size_are_named(seen, words):
    assert any(re.search(f"(?=.*such as pair 0).*{words}", said) for said in warned(ds.Pairs(CLEAN, seen + NOISE / 4)))


def test_reversed_colours_are_named():
    photo = data.astronaut()[:96, 160:256] / 255
    assert "BGR" in warned(ds.Pairs(photo, ds.add_noise(photo[..., ::-1], gaussian=0.03, seed=0), channel_axis=-1))[0]


def test_a_large_image_is_judged_where_it_has_content():
    clean = np.full((640, 640), 1200.0)
    clean[20:84, 500:564] = CLEAN[2]
    truth = 1.4 * np.roll(clean, 3, axis=1)
    pairs = ds.Pairs(clean, ds.add_noise(truth, gaussian=100, seed=0))
    assert "3 right" in warned(pairs)[0] and np.abs(pairs.matched()[0][0] - truth).max() < 50


def test_a_shift_in_one_channel_is_named_and_corrected():
    truth = (photo := data.astronaut()[:96, 160:256] / 255).copy()
    truth[..., 2] = np.roll(photo[..., 2], 3, axis=0)
    pairs = ds.Pairs(photo, ds.add_noise(truth, gaussian=0.03, seed=0), channel_axis=-1)
    assert "(3 down) in channel 2" in warned(pairs)[0] and np.abs(pairs.matched()[0][0] - truth).max() < 0.01


@pytest.mark.parametrize("coils", [1, 8])
def test_magnitudes_with_a_padded_border_are_sound(coils):
    clean, rng = ds.brain_slices(4), np.random.default_rng(0)
    noise = rng.normal(0, 0.04, (2 * coils, *clean.shape))
    noise[0] += clean
    noisy = np.linalg.norm(noise, axis=0)
    noisy[..., :4] = 0
    assert warned(ds.Pairs(clean, noisy)) == []


def test_sparse_beads_are_not_hot_pixels():
    clean = np.zeros((256, 256))
    clean[[40, 200], [90, 30]] = 50_000
    clean = 100 + ndimage.gaussian_filter(clean, 1.2)
    assert ds.Pairs.simulated(clean, gaussian=20).survey().data_range == np.ptp(clean)


def test_one_bad_pair_is_found_among_those_solved():
    clean = ds.brain_slices(12)[:, 40:88, 40:88]
    noisy = ds.add_noise(clean, gaussian=0.05, seed=0)
    noisy[4] = noisy[4, ::-1]
    assert 4 not in ds.Pairs(clean, noisy).survey().indices
    with pytest.warns(DataWarning, match="pair 4.*upside down"):
        ds.learn(ds.Pairs(clean, noisy), method="full-bfgs")


@pytest.mark.parametrize("seen", [np.roll(CLEAN, 3, axis=2), 1.4 * CLEAN, np.roll(CLEAN, 1, axis=0)])
def test_a_model_that_removes_the_scene_is_no_success(seen):
    with pytest.warns(DataWarning), pytest.warns(ds.ConvergenceWarning, match="times their estimated noise"):
        fit = ds.learn(ds.Pairs(CLEAN, seen + NOISE / 2))
    assert not fit.converged and "Faults were found in 6 of the pairs" in repr(fit)


@pytest.mark.parametrize("gain, level, offset", [(1, 0, (0, 3)), (1.4, -300, (0, 0)), (0.6, 100, (-1.5, 2.3))])
def test_matching_gives_the_weight_of_sound_pairs(gain, level, offset):
    truth = gain * ndimage.shift(CLEAN, (0, *offset), mode="nearest") + level
    pairs = ds.Pairs(CLEAN, truth + NOISE / 2)
    fit, right = (ds.learn(these, data_range=3000) for these in (pairs.matched(), ds.Pairs(truth, truth + NOISE / 2)))
    assert fit.converged and fit.weights == pytest.approx(right.weights, rel=0.1)
    np.testing.assert_array_equal(pairs.matched()[2][1], pairs[2][1])


def test_matching_agrees_with_least_squares_in_each_channel():
    clean = np.stack([CLEAN[0], CLEAN[3]], axis=-1)
    short = np.random.default_rng(0).poisson(clean * [0.01, 0.03]) + 100.0
    result = ds.Pairs(clean, short).matched().with_layout(channel_axis=-1)[0][0]
    for channel in range(2):
        line = np.polyfit(clean[..., channel].ravel(), short[..., channel].ravel(), 1)
        np.testing.assert_allclose(result[..., channel], np.polyval(line, clean[..., channel]), rtol=0.005)


def test_a_matched_pair_is_measured_once_and_again_if_it_changes(monkeypatch):
    calls, measure = [], matched.measure_shifts
    monkeypatch.setattr(matched, "measure_shifts", lambda *pair: calls.append(1) or measure(*pair))
    matched.known_of.cache_clear()
    noisy = 1.4 * ndimage.shift(CLEAN, (0, 1.5, -2), mode="nearest") + NOISE / 4
    pairs = ds.Pairs(CLEAN, noisy).matched()
    first, parcel = pairs[2][0], pickle.dumps(pairs.source(2))
    assert pairs[2][0].tolist() == pickle.loads(parcel)()[0].tolist() == first.tolist() and len(calls) == 1
    assert len(parcel) < 3 * CLEAN[2].nbytes + 2000
    noisy[2] *= 2
    assert pairs[2][0].mean() == pytest.approx(2 * first.mean()) and len(calls) == 2


def test_threads_that_meet_on_a_matched_pair_agree():
    pairs = ds.Pairs(CLEAN, 1.4 * np.roll(CLEAN, 2, axis=1) + NOISE).matched()
    alone = [clean.tolist() for clean, _ in pairs]
    matched.known_of.cache_clear()
    with ThreadPoolExecutor(4) as pool:
        found = [clean.tolist() for clean, _ in pool.map(pairs.__getitem__, np.repeat(range(6), 4))]
    assert found == [image for image in alone for _ in range(4)]


def test_matching_hides_neither_a_flip_nor_another_scene():
    other = 1200 + 12.0 * data.coins()[:192, :128].reshape(3, 64, 2, 64).swapaxes(1, 2).reshape(6, 64, 64)
    assert "upside down" in warned(ds.Pairs(CLEAN, CLEAN[:, ::-1] + NOISE).matched())[0]
    assert any("unrelated" in said for said in warned(ds.Pairs(CLEAN, other + NOISE).matched()))


@pytest.mark.parametrize("volume", [False, True])
@pytest.mark.parametrize("turn", [[[0, -1], [1, 1], [2, 1]], [[1, 1], [0, -1], [2, -1]], [[2, 1], [0, 1], [1, -1]]])
def test_nifti_partners_are_brought_to_one_orientation(tmp_path, turn, volume):
    clean, noisy = (nibabel.Nifti1Image(v[:, :50].T, np.diag([1, 2, 3, 1.0])) for v in (CLEAN, CLEAN + NOISE))
    clean.to_filename(tmp_path / "clean.nii")
    noisy.as_reoriented(turn).to_filename(tmp_path / "noisy.nii")
    pairs = ds.Pairs.from_files(tmp_path / "clean.nii", tmp_path / "noisy.nii", volume=volume)
    found = pairs[0][1] if volume else np.stack([image for _, image in pairs], axis=-1)
    np.testing.assert_array_equal(found, noisy.get_fdata())
    assert "turned" in pairs.read_as[1] and pairs.spacing == ((1, 2, 3) if volume else None)


def test_a_default_affine_does_not_turn_a_pair_that_agrees(tmp_path):
    nibabel.Nifti1Image(CLEAN.T, np.diag([-1, 1, 1, 1.0])).to_filename(tmp_path / "clean.nii")
    nibabel.Nifti1Image((CLEAN + NOISE).T, np.eye(4)).to_filename(tmp_path / "noisy.nii")
    with pytest.warns(DataWarning, match="agree as they are stored"):
        pairs = ds.Pairs.from_files(tmp_path / "clean.nii", tmp_path / "noisy.nii")
    np.testing.assert_array_equal(pairs[1][1], (CLEAN + NOISE)[1].T)


@pytest.mark.parametrize("volume", [False, True])
def test_dicom_partners_are_brought_to_one_orientation(tmp_path, dicom, volume):
    clean, noisy = CLEAN.astype(np.int16), (CLEAN + NOISE).astype(np.int16)
    for k in range(6):
        for path, pixels, way in [(f"clean/{k}.dcm", clean[k], 1), (f"noisy/x{5 - k}.dcm", noisy[k, :, ::-1], -1)]:
            place = {"ImageOrientationPatient": [way, 0, 0, 0, 1, 0], "ImagePositionPatient": [-31.5 * way, 0, 2 * k]}
            dicom(pixels.copy(), tmp_path / path, PixelSpacing=[1, 1], **place)
    pairs = ds.Pairs.from_files(tmp_path / "clean", tmp_path / "noisy", volume=volume)
    np.testing.assert_array_equal(np.squeeze([image for _, image in pairs]), noisy)
