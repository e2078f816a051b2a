"""TGV and a user's regulariser, against CVXPY, finite differences and total variation."""

import json
import subprocess
import sys
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from convex import minimiser
from scipy import sparse

import dynsamp as ds
from dynsamp.benchmark.tgv import ramps
from dynsamp.priors.prior import PRIORS
from dynsamp.priors.regulariser import operators, solver

TGV = PRIORS["tgv"]
DOWN, ACROSS, LAPLACIAN = [[-1], [1]], [[-1, 1]], [[0, 1, 0], [1, -4, 1], [0, 1, 0]]
SMOOTHER = {"gradient": [DOWN, ACROSS], "laplacian": [LAPLACIAN]}
H, GAMMA = 1 / 20, 100
FIDELITIES = [
    {"gaussian": 300.0},
    {"gaussian": 60.0, "impulse": 15.0},
    {"poisson": 150.0},
    {"huber": 300.0, "huber_threshold": 0.06},
]
LAYOUTS = {"grey": ((1, 9, 11), None), "colour": ((3, 7, 8), None), "volume": ((1, 4, 5, 6), (2.0, 1.0, 1.0))}
CASES = [(weights, "grey") for weights in FIDELITIES] + [(FIDELITIES[1], "colour"), (FIDELITIES[0], "volume")]
cases = pytest.mark.parametrize(
    "weights, layout", CASES, ids=lambda value: "+".join(value) if value in FIDELITIES else value
)


def pair(shape):
    rng, place = np.random.default_rng(0), np.indices(shape)
    clean = 0.3 + 0.02 * place.sum(axis=0) + 0.3 * (place[-1] > 3)
    return clean, clean + rng.normal(0, 0.07, shape)


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def along(matrix, axis, shape):
    "A matrix that acts along one axis, for the flattened array."
    before, after = (sparse.eye_array(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :]))
    return sparse.kron(sparse.kron(before, matrix), after, format="csr")


def by_cvxpy(f, weights, u, terms):
    "`terms` holds (α, components). A component has a row for each channel and a column for each pixel."
    return minimiser(f, u, [(alpha, cp.vstack(components) / H) for alpha, components in terms], weights, GAMMA)


def tgv_by_cvxpy(f, weights, spacing):
    "On a staggered grid: field a has one entry fewer along axis a. `pad` puts an entry back at its pixel."
    shape, axes = f.shape[1:], range(f.ndim - 1)
    steps = spacing or [1] * len(shape)
    short = [tuple(n - (a == b) for b, n in enumerate(shape)) for a in axes]
    u, w = cp.Variable((len(f), f[0].size)), [cp.Variable((len(f), int(np.prod(size)))) for size in short]

    def difference(a, size):
        return along(np.diff(np.eye(size[a]), axis=0) / steps[a], a, size)

    def pad(a, size, missing=1):
        return along(np.eye(shape[a], shape[a] - missing, -1), a, size)

    first = [(u @ difference(a, shape).T - w[a]) @ pad(a, shape).T for a in axes]
    second = [w[a] @ (pad(a, shape, 2) @ difference(a, short[a])).T for a in axes]
    for a, b in combinations(axes, 2):
        mixed = (w[a] @ difference(b, short[a]).T + w[b] @ difference(a, short[b]).T) / 2
        second += [mixed @ (pad(a, shape) @ pad(b, short[a])).T] * 2
    return by_cvxpy(f, weights, u, [(1, first), (weights["second_order"], second)])


def tgv_model(weights, layout):
    return ds.Denoiser(TGV({"second_order": 1.3} | weights, h=H), channel_axis=0, spacing=LAYOUTS[layout][1])


@cases
def test_both_solvers_of_tgv_match_cvxpy(weights, layout):
    (shape, spacing), model = LAYOUTS[layout], tgv_model(weights, layout)
    _, f = pair(shape)
    expected = tgv_by_cvxpy(f, model.regulariser.weights, spacing)
    for warm_start in (True, False):
        assert distance(model.denoise(f, warm_start=warm_start), expected) < 1e-5


@cases
def test_the_sweeps_need_no_help_from_newton(weights, layout, monkeypatch):
    monkeypatch.delattr(solver, "by_newton")
    _, f = pair(LAYOUTS[layout][0])
    assert distance(tgv_model(weights, layout).denoise(f, 1e-5), f) > 0.01


def assert_gradient_fits(make, weights, clean, noisy):
    _, gradient = make(weights).loss_and_gradient(clean, noisy, 1e-10)
    assert list(gradient) == list(weights)
    for name, value in weights.items():
        low, high = (
            make(weights | {name: value * (1 + step)}).denoise(noisy, 1e-10, warm_start=False) for step in (-1e-6, 1e-6)
        )
        area = make(weights).regulariser.pixel_size(clean.shape[1:], make(weights).spacing)
        difference = area * np.sum((high - low) * ((high + low) / 2 - clean)) / (2e-6 * value)
        assert gradient[name] == pytest.approx(difference, rel=1e-4), name


@cases
def test_the_gradient_of_tgv_matches_finite_differences(weights, layout):
    assert_gradient_fits(
        lambda given: tgv_model(given, layout), weights | {"second_order": 1.3}, *pair(LAYOUTS[layout][0])
    )


def laplacian_matrix(shape):
    inside = sparse.diags_array(np.pad(np.ones(np.subtract(shape, 2)), 1).ravel())
    return inside @ sum(along(np.diff(np.eye(n + 2, n, -1), 2, axis=0), axis, shape) for axis, n in enumerate(shape))


@pytest.mark.parametrize("laplacian", [LAPLACIAN, laplacian_matrix], ids=["stencil", "function"])
def test_a_users_regulariser_matches_cvxpy_and_finite_differences(laplacian):
    (clean, f), weights = pair((1, 9, 11)), {"gaussian": 400.0, "laplacian": 0.4}
    u = cp.Variable((1, f.size))
    slopes = [u @ along(np.diff(np.eye(n), axis=0, prepend=np.eye(1, n)), a, (9, 11)).T for a, n in enumerate((9, 11))]
    expected = by_cvxpy(f, weights, u, [(1, slopes), (0.4, [u @ laplacian_matrix((9, 11)).T])])

    def make(given):
        return ds.Denoiser(ds.Regulariser(SMOOTHER | {"laplacian": [laplacian]}, given, h=H), channel_axis=0)

    assert distance(make(weights).denoise(f), expected) < 1e-5
    assert_gradient_fits(make, weights, clean, f)


CLEAN = ds.brain_slices(12)[:, 50:98, 50:98]
NOISY = ds.add_noise(CLEAN, gaussian=0.05, seed=0)
PAIRS = ds.Pairs(CLEAN, NOISY)


@pytest.mark.parametrize("rtol", [0.05, 0.005])
def test_total_variation_as_a_users_regulariser_learns_the_built_in_weight(rtol):
    own = ds.learn(PAIRS, prior=ds.Regulariser({"gradient": [DOWN, ACROSS]}), rtol=rtol)
    assert own.converged and own.weights == pytest.approx(ds.learn(PAIRS, rtol=rtol).weights, rel=1e-3)


def test_tgv_beats_total_variation_on_unseen_ramps():
    train, test = ds.Pairs.simulated(ramps(8, 192)[:, 48:144, 48:144], gaussian=0.05), ramps(4, 192, seed=1)
    noisy = ds.add_noise(test, gaussian=0.05, seed=1)
    tv, tgv = (ds.learn(train, prior=prior, rtol=0.1, h=1 / 192).model.denoise(noisy, 1e-4) for prior in ("tv", "tgv"))
    assert ds.psnr(test, tgv) > ds.psnr(test, tv) + 1.5


def test_tgv_leaves_a_tilted_plane_alone_and_does_not_read_a_hole():
    plane = np.indices((20, 24)).sum(axis=0) / 50
    holed = np.ma.array(np.where(plane == plane[9, 9], 1e6, plane), mask=plane == plane[9, 9])
    for image in (plane, holed):
        denoised = ds.Denoiser(TGV({"gaussian": 100})).denoise(image, 1e-7)
        assert np.ma.abs(denoised - plane).max() < 1e-5


def test_threads_do_not_change_the_result():
    noisy, model = ds.add_noise(ramps(1, 400)[0], gaussian=0.05, seed=0), ds.Denoiser(TGV({"gaussian": 8000}))
    assert np.array_equal(model.denoise(noisy, 1e-3, workers=1), model.denoise(noisy, 1e-3, workers=2))


def test_a_missed_tolerance_warns():
    with pytest.warns(ds.ConvergenceWarning, match="above tol"):
        ds.Denoiser(TGV({"gaussian": 300})).denoise(NOISY[0, :10, :10], 1e-30)


def test_a_term_that_is_not_needed_ends_at_zero():
    blocks = np.random.default_rng(0).choice([0.2, 0.8], (8, 6, 6)).repeat(6, 1).repeat(6, 2)
    fit = ds.learn(ds.Pairs.simulated(blocks, gaussian=0.05), prior=ds.Regulariser(SMOOTHER))
    assert fit.converged and fit.weights["laplacian"] == 0


def test_a_regularisers_own_settings_stand_unless_learn_is_given_others():
    regulariser = ds.Regulariser({"gradient": [DOWN, ACROSS]}, gamma=30, h=0.5)
    learned = ds.learn(PAIRS, prior=regulariser, h=0.25).model.regulariser
    assert (learned.gamma, learned.h) == (30, 0.25)


def test_a_model_of_stencils_loads_in_a_program_that_has_never_seen_them(tmp_path):
    model = ds.Denoiser(ds.Regulariser(SMOOTHER, {"gaussian": 3000, "laplacian": 0.3}))
    model.save(tmp_path / "model.json")
    np.save(tmp_path / "in.npy", NOISY[0])
    command = [sys.executable, "-m", "dynsamp.cli", "denoise", "model.json", "in.npy", "-o", "out.npy"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert distance(np.load(tmp_path / "out.npy"), model.denoise(NOISY[0])) < 1e-4


def test_a_function_is_saved_by_name_and_never_imported(tmp_path, monkeypatch):
    model, path = ds.Denoiser(ds.Regulariser({"bend": [laplacian_matrix]})), tmp_path / "model.json"
    model.save(path)
    assert ds.Denoiser.load(path) == model

    def twice(shape):
        return 2 * laplacian_matrix(shape)

    twice.__name__ = "laplacian_matrix"
    monkeypatch.setattr(operators, "FUNCTIONS", {})
    ds.Regulariser({"bend": [twice]})
    with pytest.raises(ValueError, match="model.json.*laplacian_matrix, and a model file holds no code"):
        ds.Denoiser.load(path)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"terms": {"gradient": [{"u": "os.system"}]}}, "holds no code"),
        ({"terms": {"gradient": [{"u": [[1e300, 1]]}]}}, "between 1e-6 and 1e6"),
        ({"terms": {"gradient": [{"u": [[1, 2], [3]]}]}}, "must be a function, or a stencil"),
        ({"terms": []}, "terms must be a dict"),
        ({"weights": {"gaussian": 1}}, "weights lacks 'laplacian'"),
        ({"weights": {"gaussian": 1, "laplacian": -1}}, "zero or more"),
        ({"weights": None}, "weights must be a dict"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, change, message):
    ds.Denoiser(ds.Regulariser(SMOOTHER)).save(path := tmp_path / "model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=f"model.json.*{message}"):
        ds.Denoiser.load(path)


@pytest.mark.parametrize(
    "terms, message",
    [
        ({"vertical": DOWN}, "A term is a list"),
        ({"gradient": []}, "is empty"),
        ({"gaussian": [DOWN]}, "name of a fidelity"),
        ({"gradient": [{"v": DOWN}]}, "no term acts on the image"),
        ({"gradient": [sparse.eye_array(4)]}, "give a function from the shape"),
        ({"gradient": [lambda shape: sparse.eye_array(4)]}, "one for each pixel"),
        ({"gradient": [[[np.nan, 1]]]}, "must be a function, or a stencil"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ds.Regulariser(terms)


def test_what_does_not_suit_is_refused():
    with pytest.raises(ValueError, match="takes only volumes"):
        ds.learn(PAIRS, prior=ds.Regulariser({"depth": [[[[-1]], [[1]]]]}))
    with pytest.raises(ValueError, match="needs its terms"):
        ds.learn(PAIRS, prior="regulariser")
    with pytest.raises(ValueError, match="boundary is a setting of total variation"):
        ds.learn(PAIRS, prior="tgv", boundary="dirichlet")


def test_the_checker_finds_a_wrong_gradient(monkeypatch):
    assert max(ds.check_regulariser(ds.Regulariser(SMOOTHER)).values()) < 1e-5
    linearise = solver.linearise

    def wrong(*arguments):
        found = linearise(*arguments)
        return found._replace(forces=[1.01 * force for force in found.forces])

    monkeypatch.setattr(sys.modules[ds.Regulariser.__module__], "linearise", wrong)
    with pytest.raises(ValueError, match="gradient in laplacian"):
        ds.check_regulariser(ds.Regulariser(SMOOTHER))


def test_the_size_of_a_stencil_changes_only_its_weight():
    plain, large = (
        ds.learn(PAIRS, prior=ds.Regulariser(SMOOTHER | {"laplacian": [np.multiply(k, LAPLACIAN)]})) for k in (1, 100)
    )
    assert 100 * large.weights["laplacian"] == pytest.approx(plain.weights["laplacian"], rel=0.1)


def test_a_weight_on_its_bound_is_pointed_out():
    rows, columns = np.indices((32, 32))
    waves = 0.5 + 0.2 * np.array([np.sin(rows / 2 + k) * np.sin(columns / 2) for k in range(2)])
    fit = ds.learn(ds.Pairs.simulated(waves, gaussian=0.05), prior="tgv")
    assert fit.weights["second_order"] == pytest.approx(0.4) and "second_order is at the lowest value" in repr(fit)
