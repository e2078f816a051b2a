"""Missing values stay out of the loss, the range and the noise estimate, pull on nothing, and come back unchanged."""

import warnings

import numpy as np
import pytest
from scipy.optimize import minimize

import dynsamp as ds

CLEAN = 0.2 + 0.6 * ds.brain_slices(4)[:, 40:104, 40:104]
NOISY = ds.add_noise(CLEAN, gaussian=0.05, seed=0)
OUTSIDE = np.broadcast_to(np.hypot(*np.indices((64, 64)) - 31.5) > 30, CLEAN.shape)


def padded(images, value, missing=OUTSIDE):
    return np.ma.MaskedArray(np.where(missing, value, images), missing.copy())


@pytest.fixture(scope="module")
def filters():
    with warnings.catch_warnings(action="ignore", category=ds.ConvergenceWarning):
        return ds.learn(ds.Pairs(padded(CLEAN, -2000), padded(NOISY, np.nan)), prior="filters", max_iterations=1)


@pytest.mark.parametrize("weights", [{"gaussian": 1500}, {"poisson": 500}, {"gaussian": 500, "impulse": 40}])
@pytest.mark.parametrize("warm_start", [True, False])
def test_a_masked_border_is_the_edge_of_the_image(weights, warm_start):
    model, missing = ds.Model(weights, h=1 / 64), np.ones((24, 24), bool)
    missing[5:, :17] = False
    result = model.denoise(padded(NOISY[0, :24, :24], -2000, missing), warm_start=warm_start)
    np.testing.assert_allclose(result.data[5:, :17], model.denoise(NOISY[0, 5:24, :17]), rtol=1e-4)
    assert np.array_equal(result.mask, missing) and (result.data[missing] == -2000).all()


def test_scattered_holes_against_a_plain_minimiser():
    f, present = NOISY[1, :7, :8], np.random.default_rng(0).random((7, 8)) > 0.2

    def energy(values):
        u, squares = values.reshape(f.shape), np.zeros(f.shape)
        squares[1:] += (np.diff(u, axis=0) * (present[1:] & present[:-1])) ** 2
        squares[:, 1:] += (np.diff(u, axis=1) * (present[:, 1:] & present[:, :-1])) ** 2
        size = np.sqrt(squares)
        return np.where(size > 1 / 20, size - 1 / 40, 10 * squares).sum() + 15 * np.sum((u - f) ** 2)

    expected = minimize(energy, f.ravel()).x.reshape(f.shape)
    result = ds.Model({"gaussian": 30}, h=1, gamma=20).denoise(padded(f, 1e9, ~present))
    np.testing.assert_allclose(result.data[present], expected[present], rtol=1e-4)


@pytest.mark.parametrize("where", ["clean", "noisy"])
def test_the_loss_and_its_gradient_leave_them_out(where):
    pair = {"clean": CLEAN[0], "noisy": NOISY[0]}
    pair[where] = padded(pair[where], -2000, OUTSIDE[0])
    below, (loss, gradient), above = (
        ds.Model({"gaussian": weight}).loss_and_gradient(**pair, tol=1e-9) for weight in (999, 1000, 1001)
    )
    error = (ds.Model({"gaussian": 1000}).denoise(pair["noisy"]) - pair["clean"]).compressed()
    assert loss == pytest.approx(np.sum(error**2) / 2 / 64**2, rel=1e-4)
    assert gradient["gaussian"] == pytest.approx((above[0] - below[0]) / 2, rel=1e-2)


@pytest.mark.parametrize("noise", ["gaussian", "huber"])
def test_learning_equals_learning_on_the_crop(noise):
    missing = np.ones(CLEAN.shape, bool)
    missing[:, 8:48, 20:] = False
    fit = ds.learn(ds.Pairs(padded(CLEAN, -2000, missing), padded(NOISY, np.inf, missing)), noise)
    crop = ds.learn(ds.Pairs(CLEAN[:, 8:48, 20:], NOISY[:, 8:48, 20:]), noise, h=1 / 64)
    assert fit.converged and fit.weights == pytest.approx(crop.weights, rel=0.05)
    assert (fit.model.data_range, fit.model.intensities) == (1, crop.model.intensities)


def test_slices_that_are_wholly_missing_do_no_harm():
    missing = OUTSIDE.copy()
    missing[0] = True
    fit = ds.learn(ds.Pairs(CLEAN, padded(NOISY, 0, missing)))
    rest = ds.learn(ds.Pairs(CLEAN[1:], padded(NOISY, 0)[1:]))
    assert fit.weights == pytest.approx(rest.weights, rel=0.01)
    assert (fit.model.denoise(padded(NOISY, 7, missing)).data[0] == 7).all()
    with pytest.raises(ValueError, match="every value is masked"):
        ds.learn(ds.Pairs(CLEAN, padded(NOISY, 0, np.ones_like(missing))))


def test_what_lies_under_the_mask_changes_nothing(filters):
    tv = ds.Model({"gaussian": 1500}, usual_noise=0.05, follow_noise=True)
    for denoise in (tv.denoise, filters.model.denoise, lambda image: ds.denoise(image, say=len)):
        first, second = (denoise(padded(NOISY, value)[1]) for value in (-2000, np.nan))
        np.testing.assert_array_equal(first.compressed(), second.compressed())
        assert (first.data[OUTSIDE[1]] == -2000).all() and ds.psnr(CLEAN[1], first) > ds.psnr(CLEAN[1], NOISY[1]) + 3


def test_filters_do_as_well_beside_a_hole_as_without_it(filters):
    rim = ~OUTSIDE[1] & (np.hypot(*np.indices((64, 64)) - 31.5) > 27)
    errors = [np.std((filters.model.denoise(image) - CLEAN[1])[rim]) for image in (padded(NOISY, 0)[1], NOISY[1])]
    assert errors[0] < 1.25 * errors[1] and filters.model.noise_level == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize("share", [0.02, 0.2])
def test_the_noise_estimate_leaves_them_out(share):
    rng = np.random.default_rng(0)
    image, missing = rng.normal(100, 3, (128, 128)), rng.random((128, 128)) < share
    missing[:, :40] = True
    noise = ds.estimate_noise(padded(image, rng.normal(0, 500, image.shape), missing))
    assert noise.level == pytest.approx(3, rel=0.1) and noise.outliers == 0


def test_a_value_missing_in_one_channel_leaves_the_others_denoised():
    colour, missing = np.stack([NOISY[0]] * 3, axis=-1), np.zeros((64, 64, 3), bool)
    missing[..., 2] = missing[10:30, 10:30, 1] = True
    result = ds.Model({"gaussian": 1200}, channel_axis=-1).denoise(padded(colour, -1, missing))
    assert np.array_equal(result.mask, missing) and np.std((result[..., 0] - CLEAN[0])[10:30, 10:30]) < 0.035


def test_simulated_noise_and_lists_keep_the_mask():
    assert np.array_equal(ds.Pairs.simulated(padded(CLEAN, -9), poisson=50)[0][1].mask, OUTSIDE[0])
    assert np.array_equal(ds.Model({"gaussian": 1500}, dimensions=2).denoise(list(padded(NOISY, 0))).mask, OUTSIDE)


def test_a_plain_array_with_nan_is_refused():
    image = np.where(OUTSIDE[0], np.nan, NOISY[0])
    for call in (ds.Model({"gaussian": 1}).denoise, ds.denoise, ds.estimate_noise, lambda f: ds.Pairs(f, f)[0]):
        with pytest.raises(ValueError, match="NaN.*masked_invalid"):
            call(image)


def test_two_hot_pixels_are_not_the_range():
    clean, noisy = (np.uint16(500 * images) for images in (CLEAN, NOISY))
    hot = noisy.copy()
    hot[:, 5, 5] = hot[:, 40, 20] = 65535
    model = ds.learn(ds.Pairs(clean, noisy)).model
    with warnings.catch_warnings(action="error"):
        model.denoise(hot[1])
        survey = ds.Pairs(np.where(hot == 65535, hot, clean), hot).survey()
    assert (survey.data_range, survey.high) == (model.data_range, model.intensities[1])
