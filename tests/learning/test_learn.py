"""The three learners against direct searches, on awkward databases and in any units."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import dynsamp as ds
from dynsamp.benchmark.coverage import error, photographs
from dynsamp.benchmark.learner import Repeated
from dynsamp.learning.options import METHODS

CLEAN = ds.brain_slices(16)[:, 25:73, 25:73]
NOISY = ds.add_noise(CLEAN, gaussian=0.05, seed=0)
PAIRS = ds.Pairs(CLEAN, NOISY)
methods = pytest.mark.parametrize("method", METHODS)


def cost(model, pairs):
    return sum(np.sum((model.denoise(noisy, 1e-5) - clean) ** 2) for clean, noisy in pairs)


def searched(pairs):
    found = minimize_scalar(
        lambda x: cost(ds.Model({"gaussian": np.exp(x)}), pairs), bounds=(5, 9), options={"xatol": 1e-3}
    )
    return np.exp(found.x)


@pytest.fixture(scope="module")
def optimum():
    return searched(PAIRS)


@methods
@pytest.mark.parametrize("factor", [None, 0.01, 100])
def test_any_start_reaches_the_optimum(method, factor, optimum):
    fit = ds.learn(PAIRS, method=method, start=factor and factor * optimum)
    assert fit.converged
    assert fit.weights["gaussian"] == pytest.approx(optimum, rel=0.01 if method == "full-bfgs" else 0.05)


@methods
@pytest.mark.parametrize("indices", [[3], [3, 9], [3] * 12], ids=["one", "two", "identical"])
def test_tiny_and_identical_databases(method, indices):
    fit = ds.learn(PAIRS.subset(indices), method=method)
    expected, (low, high) = searched(PAIRS.subset(sorted(set(indices)))), fit.intervals["gaussian"]
    assert fit.converged and low <= expected <= high
    assert fit.weights["gaussian"] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    "names, noise, on_bound",
    [
        ("gaussian,impulse", {"gaussian": 0.1, "missing": 0.02}, False),
        ("gaussian,impulse", {"gaussian": 0.005, "missing": 0.05}, True),
        ("poisson", {"poisson": 30}, False),
        ("huber", {"gaussian": 0.05, "salt_and_pepper": 0.05}, False),
    ],
)
def test_methods_agree_on_a_true_minimum(names, noise, on_bound):
    pairs = ds.Pairs(CLEAN[::2], ds.add_noise(CLEAN[::2], seed=0, **noise))
    full = ds.learn(pairs, names, method="full-bfgs", rtol=0.02)
    assert full.converged and (full.weights.get("gaussian") == 0) == on_bound
    lowest = cost(full.model, pairs)
    for name, value in full.weights.items():
        for moved in (0.85 * value, 1.15 * value) if value else (10.0,):
            assert cost(replace(full.model, weights=full.weights | {name: moved}), pairs) > lowest
    for method in ("dynamic-bfgs", "dynamic-newton"):
        fit = ds.learn(pairs, names, method=method)
        assert fit.converged and cost(fit.model, pairs) < 1.01 * lowest
        assert all(low <= full.weights[name] <= high for name, (low, high) in fit.intervals.items())
        assert error(fit.weights, full.weights) <= 0.05


def test_a_pair_with_an_extreme_gradient_does_not_shrink_the_intervals():
    pairs = photographs(100, salt_and_pepper=0.05).subset(range(8))
    cliff = {"huber": 1228.27, "huber_threshold": 0.10423056792720883}  # a clump in pair 3 begins to survive here
    for hessian in (False, True):
        found = ds.Model(cliff).derivatives(*pairs[3], 1e-3, hessian)
        assert abs(found.gradient[0]) * cliff["huber"] < 100 * found.loss
    models = [ds.learn(pairs, "huber", method=method).model for method in ("full-bfgs", "dynamic-newton")]
    best = min(models, key=lambda model: cost(model, pairs)).weights
    fit = ds.learn(pairs, "huber", start=cliff, initial_sample=8)
    assert all(low < best[name] < high for name, (low, high) in fit.intervals.items())


def test_the_default_learner_does_not_end_above_a_step_in_the_loss():
    clean = ds.brain_slices(40)
    pairs = ds.Pairs(clean[::2], ds.add_noise(clean, salt_and_pepper=0.1, seed=0)[::2])
    below, above = (cost(ds.Model({"impulse": weight}), pairs) for weight in (250, 260))
    assert above > 1.1 * below
    for seed in range(3):
        assert cost(ds.learn(pairs, "impulse", seed=seed).model, pairs) < 1.02 * below


def test_huber_intervals_span_the_neighbouring_minima():
    clean = ds.brain_slices(100)[:, ::2, ::2]
    pairs = ds.Pairs(clean, ds.add_noise(clean, gaussian=0.05, salt_and_pepper=0.05, seed=0))
    fits = [ds.learn(pairs, "huber", seed=seed) for seed in range(2)]
    best = min(fits, key=lambda fit: cost(fit.model, pairs.subset(range(0, 100, 5)))).weights
    assert all(low < best[name] < high for fit in fits for name, (low, high) in fit.intervals.items())
    assert "several close" in fits[0].message


@methods
def test_one_seed_gives_one_answer(method):
    with ThreadPoolExecutor(3) as pool:
        ways = [{"workers": 1}, {"workers": 2}, {"workers": 5}, {"executor": pool}]
        first, *others = (ds.learn(PAIRS, method=method, seed=7, **way).to_dict() for way in ways)
    assert others == [first] * 3


@methods
def test_every_solve_is_counted(method, monkeypatch):
    calls, derivatives = [], ds.Model.derivatives
    monkeypatch.setattr(ds.Model, "derivatives", lambda *arguments: calls.append(1) or derivatives(*arguments))
    assert ds.learn(PAIRS, method=method, start=300).solves == 2 * len(calls)


def test_cost_does_not_grow_with_the_database():
    fit = ds.learn(ds.Pairs.simulated(Repeated(CLEAN, 10**9), gaussian=0.05))
    assert fit.converged and fit.pairs_used < 60


UNITS = {
    "uint8": lambda x: x.astype(np.uint8),
    "uint16": lambda x: (257 * x).astype(np.uint16),
    "12-bit": lambda x: (16 * x).astype(">u2"),
    "CT": lambda x: (8 * x - 1024).astype(np.int16),
    "tiny": lambda x: 1e-9 * x,
    "huge": lambda x: np.asfortranarray(1e9 * x, np.float32),
}


@pytest.mark.parametrize("units", UNITS)
def test_units_do_not_change_the_denoising(units):
    clean, noisy = (np.clip(255 * images, 0, 255).round() for images in (CLEAN, NOISY))
    convert = UNITS[units]
    expected = ds.psnr(clean / 255, ds.learn(ds.Pairs(clean / 255, noisy / 255)).model.denoise(noisy / 255, 1e-4))
    denoised = ds.learn(ds.Pairs(convert(clean), convert(noisy))).model.denoise(convert(noisy), 1e-4)
    span = float(np.ptp(convert(np.array([0.0, 255.0])).astype(float)))
    assert ds.psnr(convert(clean), denoised, span) == pytest.approx(expected, abs=0.05)


@methods
def test_running_out_of_iterations_is_never_silent(method):
    with pytest.warns(ds.ConvergenceWarning, match="max_iterations"):
        fit = ds.learn(PAIRS, method=method, start=20, max_iterations=1)
    assert not fit.converged and "NOT CONVERGED" in repr(fit)


def test_noise_free_pairs_do_not_converge():
    with pytest.warns(UserWarning) as caught:
        fit = ds.learn(ds.Pairs(CLEAN, CLEAN))
    assert not fit.converged and "identical" in str(caught[0].message)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"noise": "speckles"}, "unknown noise"),
        ({"noise": ("gaussian", "gaussian")}, "only once"),
        ({"method": "sgd"}, "method must be"),
        ({"stop": "never"}, "stop must be one of interval, step"),
        ({"solver": "ssn"}, "solver must be one of fast, newton"),
        ({"rtol": 0}, "rtol"),
        ({"theta": 1.5}, "theta"),
        ({"initial_sample": 1}, "initial_sample"),
        ({"start": (1, 2)}, "start must give"),
        ({"start": 5, "noise": "auto"}, "start cannot"),
        ({"workers": 0}, "workers"),
        ({"executor": "dask"}, "executor must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ds.learn(PAIRS, **options)
