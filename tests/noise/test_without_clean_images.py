"""Learning from noisy images alone, against what the clean images say."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

import dynsamp as ds
from dynsamp.data.recorrupted import ALPHA, added_noise, recorrupt
from dynsamp.learning.setup import Setup
from dynsamp.learning.training import Training
from dynsamp.noise.curve import Curve
from dynsamp.noise.estimate import NoiseEstimate

CLEAN = ds.brain_slices(8)
NOISY = ds.add_noise(CLEAN, gaussian=0.05, seed=0)
COLOUR = data.astronaut()[30:126, 180:276] / 255
BLURRED = gaussian_filter(np.random.default_rng(0).normal(0, 0.12, CLEAN.shape), (0, 0.7, 0.7))
CASES = {
    "white": (CLEAN, NOISY, {}),
    "photons": (CLEAN, ds.add_noise(CLEAN, poisson=30, seed=0), {}),
    "correlated": (CLEAN, CLEAN + BLURRED, {}),
    "colour": (COLOUR, ds.add_noise(COLOUR, gaussian=0.1, seed=0), {"channel_axis": -1}),
    "volume": (CLEAN[:, :60, :60], NOISY[:, :60, :60], {"spacing": (5, 1, 1)}),
}


@pytest.mark.parametrize(("clean", "noisy", "layout"), CASES.values(), ids=CASES)
def test_total_variation_is_as_good_as_from_pairs(clean, noisy, layout):
    fit, supervised = ds.learn(ds.Pairs.from_noisy(noisy, **layout)), ds.learn(ds.Pairs(clean, noisy, **layout))
    ours, best = (ds.psnr(clean, each.model.denoise(noisy, 1e-4)) for each in (fit, supervised))
    assert ours > best - 0.15 and fit.model.follow_noise
    assert abs(fit.estimated_gain - (ours - ds.psnr(clean, noisy))) < 1.5
    assert "estimated gain" in repr(fit) and "leave out the error of the noise estimate" in repr(fit)
    assert supervised.estimated_gain is None and "estimate" not in repr(supervised)


def test_the_added_noise_is_corrected_for_without_following_too():
    fit = ds.learn(ds.Pairs.from_noisy(NOISY), follow_noise=False, rtol=0.01)
    best = ds.learn(ds.Pairs(CLEAN, NOISY), rtol=0.01).weights["gaussian"]
    assert not fit.model.follow_noise and fit.weights["gaussian"] == pytest.approx(best, rel=0.07)  # or 15% too small


def test_photons_are_dealt_out_whole_and_independently():
    counts = np.random.default_rng(0).poisson(1.5, (1, 400, 400)).astype(float)
    curve = Curve(np.array([0.0, 9.0]), np.array([0.0, 9.0]))
    noise = NoiseEstimate(1.0, 1.0, (curve,), np.eye(1), np.ones((1, 8, 8)), channel_axis=0)
    target, noisier = recorrupt(counts, added_noise(noise, counts, np.random.default_rng(1)))
    share = ALPHA**2 / (1 + ALPHA**2)
    assert np.allclose(share * target, np.rint(share * target), rtol=0, atol=1e-9)
    for count in range(3):
        assert target[np.isclose((1 - share) * noisier, count)].mean() == pytest.approx(1.5, rel=0.03)


def test_padding_gets_no_noise():
    target, noisier = ds.Pairs.from_noisy(np.pad(NOISY[4], 30))[0]
    assert not target[:25].any() and not noisier[:25].any() and (target != noisier)[35:-35, 35:-35].mean() > 0.99


def test_pairs_are_lazy_repeatable_and_travel(tmp_path):
    for k, image in enumerate(NOISY[:3, :64, :64]):
        np.savez(tmp_path / f"{k}.npz", clean=0 * image, noisy=image)
    pairs = ds.Pairs.from_noisy(tmp_path)
    assert np.array_equal(pairs.subset([2]).original(0), NOISY[2, :64, :64])
    parcel = pickle.dumps(pairs.source(1))
    assert len(parcel) < 3000 and np.array_equal(pickle.loads(parcel)(), pairs[1])
    assert pairs.fingerprint() != ds.Pairs.from_noisy(tmp_path, seed=1).fingerprint()
    with ThreadPoolExecutor(2) as pool:
        first = ds.learn(pairs, executor=pool, checkpoint=tmp_path / "run")
    size = (tmp_path / "run").stat().st_size
    assert ds.learn(pairs, checkpoint=tmp_path / "run").model == first.model == ds.learn(pairs, workers=1).model
    assert (tmp_path / "run").stat().st_size == size


def test_filters_from_noisy_images(tmp_path):
    pairs = ds.Pairs.from_noisy(NOISY)
    with pytest.warns(ds.ConvergenceWarning):
        fit = ds.learn(pairs, prior="filters", max_iterations=1, checkpoint=tmp_path / "run")
        assert ds.learn(pairs, prior="filters", max_iterations=1, checkpoint=tmp_path / "run").model == fit.model
    assert ds.psnr(CLEAN, fit.model.denoise(NOISY)) > ds.psnr(CLEAN, ds.learn(pairs).model.denoise(NOISY)) + 1
    assert fit.model.follow_noise and "estimated gain" in repr(fit).splitlines()[0]
    assert fit.to_dict()["estimated_gain"] == fit.gains["filters"].mean and fit.plot().png()


@pytest.mark.parametrize(
    ("images", "message"),
    [(np.ones((3, 40, 40)), "no noise can be detected"), (NOISY[:, :8, :8], "image 0 .* too small"), ([], "empty")],
)
def test_nothing_to_learn_from(images, message):
    with pytest.raises(ValueError, match=message):
        ds.learn(ds.Pairs.from_noisy(images))


def test_the_estimated_gain_is_not_fooled_by_a_shared_seed_or_by_blank_slices():
    noisy = ds.add_noise(CLEAN[4], gaussian=0.05, seed=0)
    fit = ds.learn(ds.Pairs.from_noisy([0 * noisy, noisy, 0 * noisy]))
    assert abs(fit.estimated_gain - (ds.psnr(CLEAN[4], fit.model.denoise(noisy)) - ds.psnr(CLEAN[4], noisy))) < 1


def test_a_gaussian_model_warns_of_salt_and_pepper():
    spotted = ds.add_noise(NOISY[3:5], salt_and_pepper=0.05, seed=0)
    with pytest.warns(UserWarning, match="salt and pepper, which this model does not remove"):
        model = ds.learn(ds.Pairs.from_noisy(spotted)).model
    with pytest.warns(UserWarning, match="salt and pepper, which this model does not remove"):
        model.denoise(spotted[0])


def test_second_shots_are_not_mixed_into_the_inputs():
    for targets, expected in [(CLEAN, True), (ds.add_noise(CLEAN, gaussian=0.05, seed=1), False)]:
        assert (
            Training(Setup(ds.Pairs(targets, NOISY), {}, prior="filters"), 0, follow_noise=True).patches.clean_targets
            == expected
        )
