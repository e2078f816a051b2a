"""A weight for each patch."""

import json
from dataclasses import replace

import cvxpy as cp
import dask.array
import numpy as np
import pytest

import dynsamp as ds
from dynsamp.benchmark.baselines import difference_matrices
from dynsamp.benchmark.coverage import photographs
from dynsamp.cli import main
from dynsamp.priors.prior import PRIORS

CLEAN = np.array([clean for clean, _ in photographs(124, 48)])
VIGNETTE = 0.025 * 4 ** (np.hypot(*np.indices((48, 48)) - 23.5) / np.hypot(23.5, 23.5))
DRAWS = np.random.default_rng(0).normal(size=CLEAN.shape)
MAP = np.array([[0.5, 1.0, 3.0], [2.0, 0.7, 1.2]])


def unseen_psnr(fit, noisy):
    return ds.psnr(CLEAN[100:], fit.model.denoise(noisy[100:], 1e-3), 1)


def test_a_map_beats_one_weight_where_the_noise_varies_fourfold():
    noisy = CLEAN + np.geomspace(0.025, 0.1, 48) * DRAWS
    even, *maps = (ds.learn(ds.Pairs(CLEAN[:100], noisy[:100]), weight_grid=grid) for grid in (None, (8, 8), "auto"))
    assert all(fit.converged and unseen_psnr(fit, noisy) > unseen_psnr(even, noisy) + 0.5 for fit in maps)
    weights, (low, high) = maps[0].weights["gaussian"], maps[0].intervals["gaussian"]
    assert weights.shape == (8, 8) and np.all((low <= weights) & (weights <= high))
    assert maps[0].model.skimage_weight is None and maps[0].plot().axes[0].images


def test_auto_looks_past_a_grid_that_symmetry_makes_useless():
    fit = ds.learn(ds.Pairs(CLEAN[:60], (CLEAN + VIGNETTE * DRAWS)[:60]), weight_grid="auto")
    assert min(fit.weights["gaussian"].shape) >= 4


@pytest.mark.parametrize("count", [1, 2, 6, 100])
def test_with_even_noise_auto_is_not_worse_than_one_weight(count):
    noisy = CLEAN + 0.05 * DRAWS
    even, auto = (ds.learn(ds.Pairs(CLEAN[:count], noisy[:count]), weight_grid=grid) for grid in (None, "auto"))
    assert unseen_psnr(auto, noisy) >= unseen_psnr(even, noisy) and "grid" in auto.comparison


def test_a_grid_that_is_too_fine_for_its_data_says_so():
    fit = ds.learn(ds.Pairs.simulated(CLEAN[:1], gaussian=0.05), weight_grid=(12, 12))
    assert fit.converged and "only 16 pixels" in repr(fit)


def test_the_intervals_hold_the_whole_databases_map():
    pairs = ds.Pairs(CLEAN, CLEAN + VIGNETTE * DRAWS)
    best = ds.learn(pairs, weight_grid=(3, 3), initial_sample=len(pairs), rtol=0.01).weights["gaussian"]
    fits = [ds.learn(pairs, weight_grid=(3, 3), rtol=0.2, seed=seed) for seed in range(10)]
    ends = np.array([fit.intervals["gaussian"] for fit in fits])
    assert np.mean((ends[:, 0] <= best) & (best <= ends[:, 1])) >= 0.9
    assert np.median([fit.pairs_used for fit in fits]) < len(pairs) / 2


def test_the_solution_matches_cvxpy():
    f, factors = (CLEAN + 0.1 * DRAWS)[0, :8, :9], np.kron(MAP, np.ones((4, 3))).ravel()
    u = cp.Variable(f.size)
    slopes = cp.vstack([matrix @ u for matrix in difference_matrices(f.shape, 0.1)])
    rough = cp.Variable(slopes.shape)
    energy = cp.sum(cp.norm(rough, axis=0)) + 50 * cp.sum_squares(slopes - rough)
    energy += factors @ (20 * cp.square(u - f.ravel()) + 5 * 50 * cp.huber(u - f.ravel(), 0.01))
    cp.Problem(cp.Minimize(energy)).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    weights, terms = {"gaussian": 40, "impulse": 5}, {"gradient": [[[-1], [1]], [[-1, 1]]]}
    for model in (ds.Model(weights, h=0.1), ds.Denoiser(ds.Regulariser(terms, weights, h=0.1))):
        for warm_start in (True, False):
            denoised = replace(model, weight_map=MAP).denoise(f, warm_start=warm_start)
            assert np.linalg.norm(denoised.ravel() - u.value) < 1e-5 * np.linalg.norm(u.value)


@pytest.mark.parametrize("prior", ["tv", "tgv"])
@pytest.mark.parametrize("weights", [{"gaussian": 200.0}, {"gaussian": 50.0, "impulse": 5.0, "poisson": 30.0}], ids=len)
def test_one_adjoint_gives_every_derivative(prior, weights):
    clean, noisy = (np.moveaxis(images[:3, :7, :8], 0, -1) + 0.2 for images in (CLEAN, CLEAN + 0.05 * DRAWS))
    clean = np.ma.masked_where(DRAWS[:7, :8, :3] > 1.5, clean)

    def at(factors=MAP, **changed):
        return ds.Denoiser(PRIORS[prior](weights | changed, h=0.1), channel_axis=-1, weight_map=factors)

    def loss(model):
        return 0.1**2 * np.ma.sum((model.denoise(noisy, 1e-11, warm_start=False) - clean) ** 2) / 2

    found, nudges = at().derivatives(clean, noisy, 1e-9, hessian=False), 1e-6 * np.eye(6).reshape(6, 2, 3)
    assert found.solves == 2
    assert found.gradient == pytest.approx([(loss(at(MAP + d)) - loss(at(MAP - d))) / 2e-6 for d in nudges], rel=1e-4)
    above, below = (loss(at(gaussian=weights["gaussian"] + step)) for step in (1e-4, -1e-4))
    assert at().loss_and_gradient(clean, noisy, 1e-9)[1]["gaussian"] == pytest.approx((above - below) / 2e-4, rel=1e-4)


@pytest.mark.parametrize("prior", ["tv", "tgv"])
def test_each_tile_gets_its_own_part_of_the_map(prior, tmp_path, monkeypatch):
    noisy = ds.add_noise(np.tile(CLEAN[2], (7, 9)), gaussian=0.05, seed=0)
    model = ds.Denoiser(PRIORS[prior]({"gaussian": 2000}, h=1 / 48), weight_map=MAP, usual_noise=0.05)
    whole = model.denoise(noisy, 1e-5)
    monkeypatch.setattr(PRIORS[prior], "most_samples", 100_000)
    monkeypatch.chdir(tmp_path)
    model.save("model.json")
    np.save("in.npy", noisy)
    assert main(["denoise", "model.json", "in.npy", "-o", "out.npy"]) == 0
    for tiled in (np.load("out.npy"), model.denoise(dask.array.from_array(noisy), 1e-5).compute()):
        assert 0 < np.abs(tiled - whole).max() < 1e-3


def test_a_volume_takes_two_or_three_entries():
    clean = np.array([ds.brain_slices(12)[k : k + 6, 60:84, 60:84] for k in (0, 6)])
    noisy = clean + np.repeat([0.02, 0.08], 3)[:, None, None] * np.random.default_rng(0).normal(size=clean.shape)
    front, back = ds.learn(ds.Pairs(list(clean), list(noisy)), weight_grid=(2, 1, 1)).weights["gaussian"].ravel()
    assert front > 3 * back
    assert ds.learn(ds.Pairs(list(clean), list(noisy)), weight_grid=(1, 2)).weights["gaussian"].shape == (1, 2)


def test_another_shape_draws_a_warning():
    model = ds.Model({"gaussian": 1000}, weight_map=MAP, image_shape=(48, 48))
    with pytest.warns(UserWarning, match="wrong for a crop"):
        model.denoise(CLEAN[0, :30])


def test_a_damaged_map_is_refused(tmp_path):
    ds.Model({"gaussian": 1000}, weight_map=MAP).save(path := tmp_path / "model.json")
    assert np.array_equal(ds.Model.load(path).weight_map, MAP)
    for damaged in ([[1, -1]], [[1], [1, 2]], [1, 2], "abc", {"a": 1}):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"weight_map": damaged}))
        with pytest.raises(ValueError, match="model.json: weight_map must be"):
            ds.Model.load(path)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"weight_grid": 8}, "weight_grid must be"),
        ({"weight_grid": (0, 2)}, "at least 1"),
        ({"weight_grid": (49, 2)}, "has room for"),
        ({"weight_grid": (2, 2, 2)}, "has room for"),
        ({"weight_grid": (2, 2), "prior": "filters"}, "leave it out when learning filters"),
    ],
)
def test_a_bad_grid_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ds.learn(ds.Pairs.simulated(CLEAN[:3], gaussian=0.05), **options)


def test_pairs_that_cannot_give_a_map_are_refused():
    with pytest.raises(ValueError, match="one field of view"):
        ds.learn(ds.Pairs.simulated([CLEAN[0], CLEAN[1, :40]], gaussian=0.05), weight_grid=(2, 2))
    with pytest.raises(ValueError, match="needs pairs of clean and noisy"):
        ds.learn(ds.Pairs.from_noisy(CLEAN[:3] + 0.05 * DRAWS[:3]), weight_grid=(2, 2))


def test_a_patch_without_pixels_is_not_given_a_narrow_interval():
    noisy = np.ma.array(CLEAN[:8] + 0.05 * DRAWS[:8])
    noisy[:, :24, :24] = np.ma.masked
    fit = ds.learn(ds.Pairs(CLEAN[:8], noisy), weight_grid=(2, 2))
    low, high = fit.intervals["gaussian"]
    assert (high > 10 * low).tolist() == [[True, False], [False, False]] and "1 of the 4 patches" in repr(fit)


def test_a_map_can_be_passed_as_the_start(tmp_path):
    pairs = ds.Pairs.simulated(CLEAN[:4], gaussian=0.05)
    first = ds.learn(pairs, weight_grid=(2, 2)).weights
    assert ds.learn(pairs, weight_grid=(2, 2), start=first, checkpoint=tmp_path / "run").converged
