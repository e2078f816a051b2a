"""Choosing a model, and learning on colour images and volumes with every method."""

import numpy as np
import pytest
from skimage import data

import dynsamp as ds
from dynsamp.learning.options import METHODS
from dynsamp.learning.selection import CANDIDATES

CLEAN = ds.brain_slices(18)[:, 25:73, 25:73]
NOISES = {
    "gaussian": {"gaussian": 0.05},
    "impulse": {"salt_and_pepper": 0.1},
    "mixed": {"gaussian": 0.05, "salt_and_pepper": 0.05},
    "poisson": {"poisson": 30},
}


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.filterwarnings("ignore::dynsamp.ConvergenceWarning")  # a wrong candidate may have no clear optimum
def test_auto_is_close_to_the_best_candidate_on_other_pairs(kind):
    noisy, held_out = ds.add_noise(CLEAN, seed=0, **NOISES[kind]), np.arange(18) % 3 == 1
    pairs = ds.Pairs(CLEAN[~held_out], noisy[~held_out])

    def quality(fit):
        return ds.psnr(CLEAN[held_out], fit.model.denoise(noisy[held_out], 1e-3))

    auto = ds.learn(pairs, "auto")
    assert auto.converged and "not learned on" in auto.comparison
    assert quality(auto) >= max(quality(ds.learn(pairs, noise, max_iterations=15)) for noise in CANDIDATES) - 0.1
    if kind == "gaussian":
        assert list(auto.weights) == ["gaussian"]


def test_auto_says_when_no_pair_can_be_held_out():
    fit = ds.learn(ds.Pairs.simulated(CLEAN[:1], gaussian=0.05), "auto")
    assert "Too few pairs" in repr(fit)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", [{"channel_axis": -1}, {"spacing": (2.0, 1.0, 1.0)}], ids=["colour", "volume"])
def test_layout_is_learned_saved_and_applied(method, layout, tmp_path):
    colour = "channel_axis" in layout
    clean = data.astronaut()[60:156, 180:212].reshape(3, 32, 32, 3) / 255 if colour else CLEAN.reshape(3, 6, 48, 48)
    noisy = ds.add_noise(clean, gaussian=0.05, seed=0)
    fit = ds.learn(ds.Pairs(list(clean), list(noisy), **layout), method=method)
    fit.model.save(tmp_path / "model.json")
    denoised = ds.Model.load(tmp_path / "model.json").denoise(noisy[0])
    assert fit.converged and np.array_equal(denoised, fit.model.denoise(noisy[0], **layout))
    assert ds.psnr(clean[0], denoised) > ds.psnr(clean[0], noisy[0]) + 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::dynsamp.ConvergenceWarning")  # the loss falls as the weight goes to zero
def test_auto_flattens_a_flat_image(method):
    clean = np.full((16, 16), 0.5)
    for seed in range(4):
        pairs = ds.Pairs(clean, ds.add_noise(clean, gaussian=0.08, salt_and_pepper=0.02, seed=seed))
        fit = ds.learn(pairs, "auto", method=method)
        assert fit.model.denoise(pairs[0][1], 1e-3).std() < 0.005
