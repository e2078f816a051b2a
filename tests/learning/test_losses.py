"""Losses other than the squared error."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from skimage.metrics import structural_similarity

import dynsamp as ds
from dynsamp.learning.losses import dissimilarity, loss_derivatives, loss_named, patch_derivatives
from dynsamp.priors.prior import PRIORS, Request

CLEAN = ds.brain_slices(16)[:, 10:90, 10:90]
NOISY = ds.add_noise(CLEAN, gaussian=0.05, seed=0)
PAIRS = ds.Pairs(CLEAN[::2], NOISY[::2])


def ssim(clean, denoised):
    return structural_similarity(clean, denoised, data_range=1, channel_axis=0)


def squared_error(denoised, clean):
    return np.mean((denoised - clean) ** 2), 2 * (denoised - clean) / clean.size


@pytest.mark.parametrize("shape", [(1, 9, 12), (3, 8, 7), (1, 8, 9, 10)])
def test_ssim_is_scikit_images(shape):
    x, y = np.random.default_rng(0).random((2, *shape))
    assert 1 - dissimilarity(x, y)[0] == pytest.approx(ssim(y, x), rel=1e-9)


@pytest.mark.parametrize("prior", ["tv", "tgv", "filters"])
def test_a_model_learned_for_ssim_has_the_higher_ssim_on_unseen_pairs(prior):
    options = {} if prior == "filters" else {"rtol": 0.1}
    plain, own = (ds.learn(PAIRS, prior=prior, loss=loss, **options) for loss in ("mse", "ssim"))
    before, after = (ssim(CLEAN[1::2], fit.model.denoise(NOISY[1::2], 1e-3)) for fit in (plain, own))
    assert own.converged and after > before and own.to_dict()["loss"] == "ssim"


@pytest.mark.parametrize("loss", ["ssim", "l1"])
def test_the_weight_is_that_of_a_search_without_derivatives(loss):
    def cost(logarithm):
        denoised = ds.Model({"gaussian": np.exp(logarithm)}, dimensions=2).denoise(NOISY[::2], 1e-5)
        return -ssim(CLEAN[::2], denoised) if loss == "ssim" else np.abs(denoised - CLEAN[::2]).mean()

    best = np.exp(minimize_scalar(cost, bounds=(6, 9), options={"xatol": 1e-3}).x)
    assert ds.learn(PAIRS, loss=loss, rtol=0.02).weights["gaussian"] == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize("prior", ["tv", "tgv"])
def test_the_gradient_holds_with_units_colours_and_holes(prior):
    clean, noisy = (255 * np.moveaxis(images[:2, 40:52, 40:54], 0, -1) for images in (CLEAN, NOISY))
    noisy = np.ma.masked_where(np.indices(noisy.shape)[0] * np.indices(noisy.shape)[1] == 20, noisy)

    def at(weight):
        calibration = {"data_range": 255, "channel_axis": -1, "channel_scales": (1, 0.5), "channel_factors": (1, 2)}
        model = ds.Denoiser(PRIORS[prior]({"gaussian": weight}, h=0.1), **calibration)
        return loss_derivatives(loss_named("ssim"), model, clean, noisy, Request(1e-9))

    assert at(200).gradient[0] == pytest.approx((at(200.001).loss - at(199.999).loss) / 0.002, rel=1e-4)


def test_a_users_squared_error_gives_the_filters_their_own_gradient():
    from dynsamp.data.patches import Patches
    from dynsamp.data.regions import Region

    patches = Patches([Region("three slices", np.stack([CLEAN[:3], NOISY[:3]]), ratio=2.0)], seed=0)
    parameters = PRIORS["filters"].parametrisation(patches.noise(), patches.colours, patches.noise_level)
    prior, patch = parameters.prior(parameters.start(np.random.default_rng(0))), patches[0]
    own = prior.derivatives(*patch, Request()).times((2 * patches.noise_level) ** 2)
    found = patch_derivatives(loss_named(squared_error), prior, patch, patches.units(0))
    assert found.loss == pytest.approx(own.loss, rel=0.05)
    assert np.linalg.norm(found.gradient - own.gradient) < 0.1 * np.linalg.norm(own.gradient)


def test_a_checkpoint_tells_two_functions_of_one_name_apart(tmp_path):
    first, second = (lambda u, c, k=k: tuple(k * part for part in squared_error(u, c)) for k in (1, 2))
    fit = ds.learn(PAIRS, loss=first, checkpoint=tmp_path / "run")
    assert fit.weights == pytest.approx(ds.learn(PAIRS).weights, rel=0.01)
    with pytest.raises(ValueError, match="was made with loss="):
        ds.learn(PAIRS, loss=second, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    "loss, message",
    [
        ("psnr", "loss must be one of mse, l1, ssim"),
        (lambda u, c: np.mean((u - c) ** 2), "must return a number and a gradient"),
        (lambda u, c: (1.0, u[0]), "must return a number and a gradient"),
        (lambda u, c: (dissimilarity(u, c)[0] - 1, dissimilarity(u, c)[1]), "zero or more"),
        (lambda u, c: (np.sum((u - c) ** 2), u - c), "does not fit its value"),
    ],
)
def test_a_bad_loss_is_named(loss, message):
    with pytest.raises(ValueError, match=message):
        ds.learn(PAIRS, loss=loss)


def test_another_loss_needs_clean_images():
    with pytest.raises(ValueError, match="needs pairs of clean and noisy"):
        ds.learn(ds.Pairs.from_noisy(NOISY), loss="l1")


def test_a_loss_that_sees_nothing_is_refused():
    with pytest.raises(ValueError, match="does not tell the noisy images from the clean"):
        ds.learn(PAIRS, loss=lambda u, c: squared_error(u * (c > 100), c * (c > 100)))


def test_a_loss_sees_unequal_channels_as_they_are():
    seen, pairs = [], ds.Pairs(*(images[:4, ..., None] * [1, 0.01] for images in (CLEAN, NOISY)), channel_axis=-1)
    fit = ds.learn(pairs, data_range=1, loss=lambda u, c: seen.append(c[1].max() / c[0].max()) or squared_error(u, c))
    assert fit.model.channel_scales and seen == pytest.approx([0.01] * len(seen), rel=1e-9)


@pytest.mark.parametrize("loss", ["l1", "ssim"])
def test_a_map_allows_for_the_losss_curvature_in_each_patch(loss):
    pairs = ds.Pairs(CLEAN[:8], CLEAN[:8] + (NOISY - CLEAN)[:8] * np.geomspace(0.4, 2.4, 80))
    rough, exact = (ds.learn(pairs, loss=loss, weight_grid=(1, 2), rtol=r, initial_sample=8) for r in (0.05, 0.01))
    assert rough.weights["gaussian"] == pytest.approx(exact.weights["gaussian"], rel=0.1)
