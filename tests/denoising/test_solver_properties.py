"""The solver converges on awkward problems, on any number of threads, in vector instructions."""

import json
import os
import platform
import subprocess
import sys

import numpy as np
import pytest

import dynsamp as ds
from dynsamp.benchmark.baselines import relative_error
from dynsamp.priors.tv import derivatives, sweeps
from dynsamp.priors.tv import prior as tv_prior
from dynsamp.priors.tv.solver import solve, warm_start
from dynsamp.priors.tv.ssn import energy, semismooth_newton

SHAPES = [(1, 1), (1, 17), (23, 1), (2, 2), (5, 9), (16, 16), (31, 20)]
NAMES = [("gaussian",), ("impulse",), ("gaussian", "impulse"), ("poisson",), ("huber",), ("gaussian", "poisson")]


def random_problem(seed):
    rng = np.random.default_rng(seed)
    shape = SHAPES[rng.integers(len(SHAPES))]
    clean = ds.brain_slices(1)[0, 40 : 40 + shape[0], 30 : 30 + shape[1]]
    images = [
        np.zeros(shape),
        np.full(shape, 0.7),
        ds.add_noise(clean, gaussian=0.1, seed=rng),
        ds.add_noise(clean, salt_and_pepper=0.2, seed=rng, data_range=1.0),
        ds.add_noise(clean, gaussian=0.05, missing=0.1, seed=rng),
        ds.add_noise(clean, poisson=5, seed=rng),
    ]
    weights = {name: 10 ** rng.uniform(-1, 5) for name in NAMES[rng.integers(len(NAMES))]}
    if "huber" in weights:
        weights["huber_threshold"] = 10 ** rng.uniform(-2.5, -0.5)
    model = ds.Model(weights, gamma=10 ** rng.uniform(1, 3), boundary=["neumann", "dirichlet"][rng.integers(2)])
    return model.problem(images[rng.integers(len(images))])


@pytest.mark.parametrize("block", range(10))
def test_sweep_has_no_unconverged_solve(block):
    for seed in range(30 * block, 30 * block + 30):
        problem = random_problem(seed)
        warm, cold = solve(problem), semismooth_newton(problem)
        assert warm.converged and cold.converged, seed
        # Without a Gaussian term the minimiser need not be unique, but the minimum is.
        levels = [energy(problem, solution.u.astype(float)) for solution in (warm, cold)]
        rounding = 1e-10 * sum(term.weight for term in problem.terms) * problem.pixels.size * problem.gamma
        assert levels[0] == pytest.approx(levels[1], rel=1e-4, abs=rounding), seed


@pytest.mark.parametrize("weight", [42.0, 420.0])
def test_sweeps_are_stable_at_small_weights(weight):
    noisy = ds.add_noise(ds.brain_slices(1)[0], gaussian=0.05, seed=0)
    assert warm_start(ds.Model({"gaussian": weight}).problem(noisy), 1e-4).converged


def test_outliers_without_curvature_do_not_stall_the_sweeps():
    noisy = ds.add_noise(ds.brain_slices(100)[50], gaussian=0.05, salt_and_pepper=0.05, seed=0)
    solution = warm_start(ds.Model({"huber": 5430.0, "huber_threshold": 0.054}).problem(noisy), 1e-3)
    assert solution.converged and solution.sweeps < 1500


@pytest.mark.parametrize("shape", [(700, 400), (90, 50, 50)])
def test_threads_do_not_change_a_large_image(shape):
    clean = 0.5 * (np.indices(shape).sum(axis=0) % 60 > 30)
    noisy, model = ds.add_noise(clean, gaussian=0.05, seed=0), ds.Model({"gaussian": 4000.0}, h=1 / 150)
    assert np.array_equal(*(model.denoise(noisy, 1e-3, workers=n) for n in (1, 3)))
    assert model.loss_and_gradient(clean, noisy, 1e-3, workers=1) == model.loss_and_gradient(
        clean, noisy, 1e-3, workers=3
    )


def test_slabs_and_wedges_do_the_same_sweeps_as_one_range(monkeypatch):
    problem = ds.Model({"gaussian": 9000.0}).problem(np.random.default_rng(0).random((700, 400)))
    cut = warm_start(problem, 1e-3)
    monkeypatch.setattr(sweeps, "slabs", lambda grid: ([(grid.margin, grid.nodes - grid.margin, 0, 0)], []))
    assert np.abs(cut.u - warm_start(problem, 1e-3).u).max() < 1e-5


def test_memory_layout_does_not_matter():
    noisy, model = ds.add_noise(ds.brain_slices(1)[0, 40:70, 30:70], gaussian=0.05, seed=0), ds.Model({"gaussian": 900})
    frozen, expected = noisy.copy(), model.denoise(noisy)
    frozen.flags.writeable = False
    for image in (np.asfortranarray(noisy), noisy.astype(">f8"), np.repeat(noisy, 2, axis=1)[:, ::2], frozen):
        assert np.array_equal(model.denoise(image), expected)
    assert np.array_equal(noisy, frozen)


def test_a_stored_mesh_width_smooths_a_crop_alike():
    noisy, model = ds.add_noise(ds.brain_slices(1)[0], gaussian=0.05, seed=0), ds.Model({"gaussian": 4000}, h=1 / 150)
    assert relative_error(model.denoise(noisy[30:100, 30:100])[20:50, 20:50], model.denoise(noisy)[50:80, 50:80]) < 1e-3


def test_poisson_takes_negative_values_as_zero():
    noisy, model = ds.add_noise(np.full((12, 12), 0.05), poisson=20, gaussian=0.02, seed=0), ds.Model({"poisson": 30})
    assert noisy.min() < 0 <= model.denoise(noisy).min()
    assert np.array_equal(model.denoise(noisy), model.denoise(np.maximum(noisy, 0)))


def test_an_unconverged_solve_warns(monkeypatch):
    for module in (tv_prior, derivatives):
        monkeypatch.setattr(module, "solve", lambda problem, tol: semismooth_newton(problem, tol, max_steps=1))
    noisy, model = ds.add_noise(np.zeros((12, 12)), gaussian=0.1, seed=0), ds.Model({"gaussian": 100})
    with pytest.warns(ds.ConvergenceWarning, match="relative error"):
        model.denoise(noisy)
    with pytest.warns(ds.ConvergenceWarning, match="did not reach"):
        model.loss_and_gradient(0 * noisy, noisy)


INSPECT = r"""
import json, re, numpy as np, dynsamp as ds
from dynsamp.priors.tv import kernels
image = np.random.default_rng(0).random((8, 8, 3))
ds.Model({"gaussian": 100, "impulse": 5}).derivatives(image[..., 1], image[..., 0], 1e-2, True)
ds.Model({"gaussian": 100}).denoise(image, 1e-2, channel_axis=-1)
ds.Model({"gaussian": 100}).denoise(image, 1e-2, spacing=(1, 1, 1))
codes = [code for kernel in (kernels._dual_step, kernels._primal_step) for code in kernel.inspect_llvm().values()]
print(json.dumps([[bool(re.search(r"fmul [a-z ]*<\d+ x ", code)), "masked.load" in code] for code in codes]))
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="other processors have other cost models")
def test_sweeps_compile_to_plain_vector_instructions(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}  # cached code cannot be inspected
    found = json.loads(subprocess.run([sys.executable, "-c", INSPECT], env=env, capture_output=True, check=True).stdout)
    assert len(found) >= 8
    assert found == [[True, False]] * len(found)
