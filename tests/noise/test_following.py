"""Models that scale to each image's noise, and the warning of those that do not."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest

import dynsamp as ds
from dynsamp.benchmark.baselines import photographs
from dynsamp.learning.setup import Setup
from dynsamp.learning.training import Training, following_helps, patch_workers

CLEAN = ds.brain_slices(12)[:, 5:101, 5:101]
TRAIN, TEST = CLEAN[::2], CLEAN[1::2]


def learned(noise="gaussian", follow_noise=None, clean=TRAIN, **amounts):
    return ds.learn(ds.Pairs.simulated(clean, **amounts), noise, follow_noise=follow_noise).model


@pytest.fixture(scope="module")
def following():
    return learned(gaussian=0.05, follow_noise=True)


@pytest.fixture(scope="module")
def filters():
    with pytest.warns(ds.ConvergenceWarning):
        return ds.learn(ds.Pairs.simulated(TRAIN, gaussian=0.05), prior="filters", follow_noise=True, max_iterations=1)


@pytest.mark.parametrize("level", [0.025, 0.1])
def test_total_variation_matches_relearning(following, level):
    noisy = ds.add_noise(TEST, gaussian=level, seed=1)
    assert ds.psnr(TEST, following.denoise(noisy)) > ds.psnr(TEST, learned(gaussian=level).denoise(noisy)) - 0.2


@pytest.mark.parametrize("level", [0.05, 0.2])
def test_total_variation_matches_relearning_on_photographs(level):
    tiles = np.array(photographs()[::3])
    noisy = ds.add_noise(tiles, gaussian=level, seed=1)
    models = learned(clean=tiles, gaussian=0.1, follow_noise=True), learned(clean=tiles, gaussian=level)
    ours, relearned = (ds.psnr(tiles, model.denoise(noisy, 1e-4)) for model in models)
    assert ours > relearned - 0.2


def test_following_is_exact_under_a_change_of_units(following):
    noisy = ds.add_noise(TEST[2], gaussian=0.05, seed=1)
    assert following.held_at(8 * noisy).weights["gaussian"] == pytest.approx(
        following.held_at(noisy).weights["gaussian"] / 8, rel=1e-6
    )


@pytest.mark.parametrize(("scale", "photons"), [(1, 120), (4, 30)])
def test_a_poisson_weight_follows_more_photons_in_either_unit(scale, photons):
    model, bright = learned("poisson", True, poisson=30), scale * TEST
    noisy = ds.add_noise(bright, poisson=photons, seed=1)
    relearned = learned("poisson", clean=scale * TRAIN, poisson=photons)
    assert ds.psnr(bright, model.denoise(noisy, 1e-4), 1) > ds.psnr(bright, relearned.denoise(noisy, 1e-4), 1) - 0.2


def test_the_gradient_of_a_following_model():
    weights, noisy = {"huber": 3000.0, "huber_threshold": 0.04}, ds.add_noise(TEST[2], gaussian=0.08, seed=0)
    model = ds.Model(weights, h=1 / 96, usual_noise=0.05, follow_noise=True)
    _, gradient = model.loss_and_gradient(TEST[2], noisy, 1e-9)
    for name, value in weights.items():
        up, down = (replace(model, weights=weights | {name: value * factor}) for factor in (1.001, 0.999))
        difference = up.loss_and_gradient(TEST[2], noisy, 1e-9)[0] - down.loss_and_gradient(TEST[2], noisy, 1e-9)[0]
        assert gradient[name] == pytest.approx(difference / (0.002 * value), rel=0.01)
    held = model.held_at(noisy)
    factors = np.divide(list(held.weights.values()), list(weights.values()))
    ours, plain = (each.derivatives(TEST[2], noisy, 1e-5, hessian=True) for each in (model, held))
    assert np.allclose(ours.gradient, list(gradient.values()), rtol=0.01, atol=0)
    assert np.allclose(ours.hessian, plain.hessian * np.outer(factors, factors), rtol=1e-9, atol=0)


def test_each_slice_of_a_stack_has_its_own_level(following, filters):
    stack = np.array([ds.add_noise(TEST[2], gaussian=level, seed=0) for level in (0.01, 0.05, 0.2)])
    for model in (following, filters.model):
        results = model.denoise(stack)
        assert np.array_equal(results, [model.denoise(image) for image in stack])
        fixed = replace(model, follow_noise=False, usual_noise=None).denoise(stack)
        assert all(ds.psnr(TEST[2], results[k]) > ds.psnr(TEST[2], fixed[k]) + 1 for k in (0, 2))


def test_a_model_that_does_not_follow_warns(filters):
    tv = learned(gaussian=0.05)
    assert not tv.follow_noise and tv.usual_noise == pytest.approx(0.05, rel=0.05)
    for model in (tv, replace(filters.model, follow_noise=False)):
        for level in (0.02, 0.12):
            with pytest.warns(UserWarning, match="noise level is about .* follow_noise=True"):
                model.denoise(ds.add_noise(TEST[2], gaussian=level, seed=0))
        with warnings.catch_warnings(action="error"):
            for level in (0.03, 0.09):
                model.denoise(ds.add_noise(TEST[2], gaussian=level, seed=0))


def test_images_without_a_level(following, filters):
    drawing = np.kron(np.eye(4), np.full((10, 10), 0.5))
    for model in (following, filters.model):
        with pytest.warns(UserWarning, match="no detectable noise"):
            assert np.array_equal(model.denoise(drawing), drawing)
        with pytest.warns(UserWarning, match="too small to estimate"):
            model.denoise(ds.add_noise(TEST[2, 40:48, 40:48], gaussian=0.05, seed=0))
    with pytest.raises(ValueError, match="needs a noise level"):
        learned(clean=TRAIN[:, 40:48, 40:48], gaussian=0.05, follow_noise=True)
    with pytest.raises(TypeError, match="follow_noise"):
        learned(gaussian=0.05, follow_noise="yes")


def test_filters_follow_by_default_only_where_that_helps():
    for levels, expected in [([0.05] * 12, False), (np.geomspace(0.005, 0.3, 12), True)]:
        noisy = [ds.add_noise(image, gaussian=levels[k], seed=k) for k, image in enumerate(CLEAN)]
        setup = Setup(ds.Pairs(list(CLEAN), noisy), {}, prior="filters")
        with patch_workers(setup) as pool:
            assert following_helps(Training(setup, 0), 0, pool) is expected


def test_files(following, filters, tmp_path):
    path = tmp_path / "model.json"
    for model in (following, filters.model):
        model.save(path)
        assert ds.Model.load(path) == model and ds.Model.load(path).follow_noise
        content = json.loads(path.read_text())
        for key, value in [("usual_noise", None), ("usual_noise", -1), ("follow_noise", "no")]:
            path.write_text(json.dumps(content | {key: value}))
            with pytest.raises(ValueError, match=key):
                ds.Model.load(path)
        del content["follow_noise"]
        path.write_text(json.dumps(content))
        with pytest.raises(ValueError, match="lacks follow_noise"):
            ds.Model.load(path)


def test_a_checkpoint_knows_whether_it_followed(tmp_path):
    pairs = ds.Pairs.simulated(TRAIN, gaussian=0.05)
    ds.learn(pairs, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="follow_noise=False, not True"):
        ds.learn(pairs, checkpoint=tmp_path / "run", follow_noise=True)
