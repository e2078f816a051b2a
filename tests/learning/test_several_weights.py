"""Sparsity, distant starts, and steps for more than a handful of weights."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import dynsamp as ds
from dynsamp.benchmark.coverage import error
from dynsamp.benchmark.tgv import ramps
from dynsamp.learning.optimising import optimise_from
from dynsamp.learning.options import Options
from dynsamp.optim.batch import Database
from dynsamp.optim.bfgs import Stop
from dynsamp.optim.quasi_newton import box_step
from dynsamp.optim.space import Space
from dynsamp.paper.experiments import compute
from dynsamp.paper.results import stored, table_2

ALL = ("gaussian", "impulse", "poisson")
CLEAN = ds.brain_slices(12)[:, ::2, ::2]
NOISY = ds.add_noise(CLEAN, gaussian=0.05, seed=0)


@pytest.mark.parametrize("units", [1, 4000])
def test_with_gaussian_noise_alone_sparsity_leaves_just_the_one(units):
    fit = ds.learn(ds.Pairs(units * CLEAN, units * NOISY), ALL, sparsity=0.01, data_range=units)
    assert fit.converged and fit.weights["impulse"] == fit.weights["poisson"] == 0
    assert list(fit.weights) == list(ALL) and "dropped impulse and poisson" in repr(fit) and fit.plot()
    alone = ds.learn(ds.Pairs(CLEAN, NOISY)).model.denoise(NOISY, 1e-4)
    assert ds.psnr(CLEAN, fit.model.denoise(units * NOISY, 1e-4) / units) > ds.psnr(CLEAN, alone) - 0.02


def test_sparsity_keeps_the_fidelity_that_the_noise_needs():
    fit = ds.learn(ds.Pairs.simulated(CLEAN, poisson=30), ALL, sparsity=0.03)
    assert fit.weights["poisson"] > 0 == fit.weights["impulse"]


def test_a_bad_sparsity_is_named():
    for options, message in [
        ({"sparsity": -1}, "sparsity must be"),
        ({"sparsity": 0.1, "prior": "filters"}, "leave it"),
    ]:
        with pytest.raises(ValueError, match=message):
            ds.learn(ds.Pairs(CLEAN, NOISY), **options)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_run_that_comes_from_the_ripples_goes_on_along_the_valley(seed):
    run = table_2(30, seed)  # on an old measurement of the curvature, these two would stop 7% and 18% short
    found = compute(run.by("dynamic-newton"))
    assert found.converged and found.difference(stored(run.by("full-bfgs"))) < 0.05


@pytest.mark.parametrize("factors", [(100, 100), (0.01, 0.01), (100, 0.01), (0.01, 100)])
def test_tgv_comes_back_from_a_distant_start(factors):
    pairs = ds.Pairs.simulated(ramps(6, 40), gaussian=0.05)
    best = ds.learn(pairs, prior="tgv", rtol=0.02).weights
    fit = ds.learn(pairs, prior="tgv", start=np.multiply(factors, list(best.values())))
    assert fit.converged and error(fit.weights, best) < 0.05


def test_a_start_on_a_plateau_is_not_the_end():
    def solve(indices, weights, hessians):
        t = np.log(weights[0])
        slope = 0.0 if t > 3 else t / weights[0]
        return [
            ds.Derivatives(1 + min(t, 3) ** 2 / 2, np.array([slope]), np.array([[(t <= 3) / weights[0] ** 2]]), 2, True)
        ] * len(indices)

    outcome = optimise_from(Database(solve, 10), np.array([100.0]), np.array([2.0]), Space.of_weights([1]), Options())
    assert outcome.stop is Stop.ACCURATE and outcome.estimate.weights[0] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("count", [5, 30])
def test_a_step_for_many_weights_matches_bounded_least_squares(count):
    rng = np.random.default_rng(count)
    root, scale = rng.normal(size=(2 * count, count)), 10 ** rng.uniform(-3, 3, count)
    target = 5 * rng.normal(size=2 * count)
    expected = lsq_linear(root, target, (-0.3, 0.5), method="bvls").x
    step = box_step((root / scale).T @ (root / scale), -target @ (root / scale), -0.3 * scale, 0.5 * scale)
    assert np.allclose(step / scale, expected, rtol=1e-5, atol=1e-6)
    assert np.array_equal(step == -0.3 * scale, np.isclose(expected, -0.3, rtol=1e-12, atol=0))
