"""Solutions against CVXPY, SciPy and scikit-image, and gradients against finite differences."""

from dataclasses import replace
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from convex import minimiser
from skimage.restoration import denoise_tv_chambolle

import dynsamp as ds
from dynsamp.benchmark.baselines import difference_matrices, relative_error, scipy_newton
from dynsamp.priors.fidelities import Gaussian
from dynsamp.priors.tv.aligned_grid import AlignedGrid
from dynsamp.priors.tv.fast_problem import FastProblem
from dynsamp.priors.tv.grid import Grid
from dynsamp.priors.tv.solver import solve
from dynsamp.priors.tv.ssn import Problem, semismooth_newton

WEIGHTS = [
    {"gaussian": 200.0},
    {"impulse": 18.0},
    {"gaussian": 60.0, "impulse": 9.0},
    {"poisson": 60.0},
    {"gaussian": 40.0, "poisson": 30.0},
    {"impulse": 6.0, "poisson": 40.0},
    {"huber": 250.0, "huber_threshold": 0.07},
    {"impulse": 5.0, "huber": 150.0, "huber_threshold": 0.07},
]
LAYOUTS = {
    "neumann": ((9, 12), {}),
    "dirichlet": ((9, 12), {"boundary": "dirichlet"}),
    "colour": ((7, 12, 3), {"channel_axis": -1}),
    "volume": ((4, 5, 12), {"spacing": (2.5, 1.0, 1.2)}),
}
cases = pytest.mark.parametrize("weights", WEIGHTS, ids="+".join)
layouts = pytest.mark.parametrize("layout", LAYOUTS)


def pair(shape):
    clean = 0.05 + 0.6 * (np.indices(shape).sum(axis=0) % 11 > 4)
    return clean, ds.add_noise(clean, poisson=40, salt_and_pepper=0.04, seed=1)


def convex_solution(model, noisy):
    f = noisy[None] if model.channel_axis is None else np.moveaxis(noisy, -1, 0)
    shape, weights, gamma = f.shape[1:], model.weights, model.gamma
    spacing = model.spacing or [1] * len(shape)
    matrices = difference_matrices(shape, 1 / shape[-1], model.boundary)
    u = cp.Variable((len(f), f[0].size))
    slopes = cp.vstack([u @ (matrix / step).T for matrix, step in zip(matrices, spacing, strict=True)])
    result = minimiser(f, u, [(1, slopes)], weights, gamma)
    return result[0] if model.channel_axis is None else np.moveaxis(result, 0, -1)


@cases
@layouts
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_solution_matches_cvxpy(weights, layout):
    shape, settings = LAYOUTS[layout]
    model, (_, noisy) = ds.Model(weights, **settings), pair(shape)
    expected = convex_solution(model, noisy)
    assert relative_error(expected, noisy) > 0.01
    for warm_start in (True, False):
        assert relative_error(model.denoise(noisy, 1e-7, warm_start=warm_start), expected) < 2e-5


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
@pytest.mark.parametrize(("channels", "shape"), [(1, (9, 12)), (1, (1, 7)), (3, (7, 12)), (1, (4, 5, 12))])
def test_the_plain_grid_and_the_aligned_one_give_one_solution(channels, shape, boundary):
    noisy, terms = pair((channels, *shape))[1], [Gaussian(200.0)]
    plain, aligned = (kind(shape, (0.1, 0.2, 0.15)[: len(shape)], boundary) for kind in (Grid, AlignedGrid))
    fast = solve(FastProblem(aligned, noisy, terms), 1e-9)
    assert fast.problem.grid is aligned
    assert np.array_equal(solve(FastProblem(plain, noisy, terms), 1e-9).u, fast.u)
    assert relative_error(semismooth_newton(Problem(plain, noisy, terms), 1e-9).pixels, fast.pixels) < 2e-9


@cases
@layouts
def test_gradient_matches_finite_differences(weights, layout):
    shape, settings = LAYOUTS[layout]
    model, (clean, noisy) = ds.Model(weights, **settings), pair(shape)
    gradient = model.loss_and_gradient(clean, noisy, 1e-9)[1]
    sensitivities = model.derivatives(clean, noisy, 1e-8, hessian=True).gradient
    for (name, value), other in zip(weights.items(), sensitivities, strict=True):
        up, down = (
            replace(model, weights=weights | {name: value * factor}).loss_and_gradient(clean, noisy, 1e-10)[0]
            for factor in (1 + 1e-5, 1 - 1e-5)
        )
        assert [gradient[name], other] == pytest.approx([(up - down) / (2e-5 * value)] * 2, rel=1e-3, abs=0)


@pytest.mark.parametrize("weights", [{"gaussian": 1000.0}, {"gaussian": 100.0, "impulse": 50.0}], ids="+".join)
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6, 1e-8])
def test_tol_bounds_the_distance_to_a_scipy_solution(weights, tol):
    noisy = ds.add_noise(ds.brain_slices(1)[0, 40:70, 20:60], gaussian=0.05, missing=0.03, seed=0)
    *_, exact = islice(scipy_newton(noisy, **weights), 30)
    assert relative_error(ds.Model(weights).denoise(noisy, tol), exact) <= tol


def test_skimage_weight_gives_the_same_image():
    noisy = ds.add_noise(ds.brain_slices(1)[0, 40:70, 20:60], gaussian=0.05, seed=0)
    model = ds.Model({"gaussian": 1000.0}, h=1 / 40, gamma=1e5)
    theirs = denoise_tv_chambolle(np.flip(noisy), model.skimage_weight, eps=0, max_num_iter=4000)
    assert relative_error(model.denoise(noisy), np.flip(theirs)) < 1e-4
