"""The energy of learned filters against plain NumPy, CVXPY and finite differences, for random parameters."""

import json
import os
import subprocess
import sys
from functools import reduce
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import dynsamp as ds
from dynsamp.benchmark.coverage import photographs
from dynsamp.models.registry import FilterModel
from dynsamp.priors.filters.bank import COUNTS, FILTERS, WINDOW, block_layout
from dynsamp.priors.filters.energy import error_and_gradient, minimise
from dynsamp.priors.filters.parameters import Parameters

SHAPES = [(1, 9, 11), (3, 5, 6), (1, 3, 35), (1, 1, 1), (1, 1, 7), (2, 3, 4, 5)]


def random_parameters(shape, rng, spread=0.3):
    parameters = Parameters(rng.uniform(0.3, 1.5, shape[0] * FILTERS), len(shape) - 1)
    return parameters, parameters.start(rng) + spread * rng.normal(size=parameters.size)


def random_model(shape, seed=0, spread=0.1):
    rng = np.random.default_rng(seed)
    parameters, vector = random_parameters(shape, rng, spread)
    colours = np.linalg.qr(rng.normal(size=(shape[0], shape[0]))).Q
    spacing = (1, 1, 1) if len(shape) == 4 else None
    return FilterModel(
        parameters.stages(vector), colours, 0.1, channel_axis=0, dimensions=len(shape) - 1, spacing=spacing
    )


def correlated(image, taps, step):
    padded = np.pad(image, [(step * (n // 2),) * 2 for n in taps.shape], "symmetric")
    windows = product(*map(range, taps.shape))
    return sum(
        taps[at] * padded[tuple(slice(step * k, step * k + n) for k, n in zip(at, image.shape, strict=True))]
        for at in windows
    )


def blurred(image, step):
    return correlated(image, reduce(np.multiply.outer, [np.array([0.25, 0.5, 0.25])] * image.ndim), step)


def responses(filters, image):
    rows = []
    for channel in image:
        for scale, bank in enumerate(np.split(filters, np.cumsum(COUNTS)[:-1])):
            rows += [correlated(channel, taps.reshape(WINDOW[channel.ndim]), 2**scale).ravel() for taps in bank]
            channel = blurred(channel, 2**scale)
    return np.array(rows)


def weights(stage, guide):
    activity = 4 * ((responses(stage.filters, guide) / stage.noise[:, None]) ** 2 + 0.02) ** 0.25 - 4
    context = np.maximum(stage.to_context[:, :-1] @ activity + stage.to_context[:, -1:], 0)
    for k, unit in enumerate(context):
        for step in (1, 2, 4)[: k // 4]:
            unit[:] = blurred(unit.reshape(guide.shape[1:]), step).ravel()
    z = (stage.from_context[:, :-1] @ context + stage.from_context[:, -1:] - stage.slopes[:, None] * activity) / 3
    return (stage.ceilings[:, None] * (0.5 + 0.5 * z / np.hypot(1, z)) ** 2).ravel()


def energy(stages, f):
    """The dense W and the weights of the last stage."""
    guide = f
    for stage in stages:
        bank = np.array([responses(stage.filters, e.reshape(f.shape)).ravel() for e in np.eye(f.size)]).T
        weight = weights(stage, guide)
        guide = f - (bank.T @ (weight * (bank @ f.ravel()))).reshape(f.shape)
    return bank, weight


@pytest.mark.parametrize("shape", [(1, 7, 8), (2, 3, 4), (1, 1, 35), (1, 1, 1), (1, 2, 3, 4)])
def test_the_minimiser_is_that_of_a_plain_version_and_of_cvxpy(shape):
    rng = np.random.default_rng(0)
    parameters, vector = random_parameters(shape, rng)
    stages, f, layout = parameters.stages(vector, np.float64), 3 * rng.normal(size=shape), block_layout(shape)
    ours = layout.extract(minimise(stages, layout, layout.embed(f, np.float64), 1e-11).u).ravel()
    bank, weight = energy(stages, f)
    dense = np.linalg.solve(np.eye(f.size) + bank.T @ (weight[:, None] * bank), f.ravel())
    assert np.linalg.norm(ours - dense) <= 1e-9 * np.linalg.norm(dense)
    u = cp.Variable(f.size)
    cp.Problem(cp.Minimize(cp.sum_squares(u - f.ravel()) + weight @ cp.square(bank @ u))).solve(cp.CLARABEL)
    assert np.linalg.norm(ours - u.value) <= 1e-5 * np.linalg.norm(dense)


@pytest.mark.parametrize("shape", [(1, 9, 11), (3, 5, 6), (1, 3, 35), (2, 3, 4, 5)])
def test_each_part_of_the_gradient_matches_finite_differences(shape):
    rng = np.random.default_rng(1)
    parameters, vector = random_parameters(shape, rng, 0.1)
    clean = rng.normal(size=shape).cumsum(axis=-1)
    noisy = clean + rng.normal(size=shape)

    def at(vector):
        return error_and_gradient(parameters.stages(vector, np.float64), clean, noisy, 1e-12)

    flat = np.concatenate([part.ravel() for stage in at(vector)[1] for part in stage])
    (gradient,) = parameters.gradients(vector, [flat])
    for block in parameters.blocks():
        direction = np.zeros(parameters.size)
        direction[block] = rng.normal(size=block.shape)
        difference = (at(vector + 1e-7 * direction)[0] - at(vector - 1e-7 * direction)[0]) / 2e-7
        assert gradient @ direction == pytest.approx(difference, rel=1e-4, abs=0)


@pytest.mark.parametrize("seed", range(24))
def test_any_parameters_give_a_strongly_convex_energy_and_a_true_bound(seed):
    rng, shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    parameters, vector = random_parameters(shape, rng, spread=10 ** rng.uniform(-1, 1.5))
    stages, layout = parameters.stages(vector, np.float64), block_layout(shape)
    f = layout.embed(10 ** rng.uniform(-1, 2) * rng.normal(size=shape), np.float64)
    tol = 10 ** rng.uniform(-6, -1) * np.linalg.norm(f)
    solved = minimise(stages, layout, f, tol)
    units = (layout.embed(e.reshape(shape), np.float64) for e in np.eye(np.prod(shape)))
    hessian = np.array([layout.extract(e + solved.weightings[-1](e)).ravel() for e in units])
    assert np.abs(hessian - hessian.T).max() <= 1e-12 * np.abs(hessian).max()
    assert np.linalg.eigvalsh(hessian).min() >= 1 - 1e-9
    exact = np.linalg.solve(hessian, layout.extract(f).ravel())
    assert np.linalg.norm(layout.extract(solved.u).ravel() - exact) <= solved.error + 1e-12 * np.linalg.norm(f)
    assert solved.error <= tol


@pytest.mark.parametrize("shape", [(1, 150, 201), (3, 90, 300), (1, 40, 30, 33), (1, 50, 4100), (1, 3, 9000)])
def test_chunks_and_threads_do_not_change_the_result(shape):
    model, image = random_model(shape), 0.1 * np.random.default_rng(0).normal(size=shape).cumsum(axis=1)
    # With three bands, two run at once. A window reaches across all of three rows, so they have chunks but one band.
    assert len(block_layout(shape).chunks if shape[1] == 3 else block_layout(shape).bands) >= 3
    one = model.denoise(image, workers=1)
    assert np.array_equal(one, model.denoise(image, workers=3))
    results = []
    for layout in (block_layout(shape), block_layout(shape, whole=True)):
        results.append(minimise(model.stages, layout, layout.embed(model.normalised(image), np.float32), 0.1).u)
    assert np.linalg.norm(results[0] - results[1]) <= 1e-4 * np.linalg.norm(results[1])


@pytest.mark.parametrize("offset", [0, 1e6])
def test_tolerances_hold_and_the_mean_is_kept(offset):
    model = random_model((2, 40, 50))
    image = offset + ds.add_noise(ds.brain_slices(2)[:, 40:80, 40:90], gaussian=0.1, seed=0)
    exact = model.denoise(image - offset, 1e-11) + offset
    assert np.sqrt(np.mean((model.denoise(image) - exact) ** 2)) <= 0.1 * model.noise_level
    for tol in (1e-2, 1e-4, 1e-8):
        result = model.denoise(image, tol)
        assert np.linalg.norm(result - exact) <= tol * np.linalg.norm(exact)
        assert result.mean(axis=(1, 2)) == pytest.approx(image.mean(axis=(1, 2)), rel=1e-12, abs=0)


def test_a_tolerance_that_cannot_be_proven_warns():
    with pytest.warns(ds.ConvergenceWarning, match="raise tol"):
        random_model((1, 9, 9)).denoise(np.random.default_rng(0).random((1, 9, 9)), 1e-18)


@pytest.mark.parametrize("value", [0.0, 0.7])
@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_flat_image_comes_back_unchanged(value, tol):
    image = np.full((1, 20, 20), value)
    assert random_model(image.shape).denoise(image, tol) == pytest.approx(image, rel=1e-12, abs=0)


def test_a_large_image_in_parts_is_close_to_the_whole(monkeypatch):
    image = ds.add_noise(np.hstack(ds.brain_slices(4)), gaussian=0.1, seed=0)[None]
    model = random_model(image.shape, spread=0.02)
    whole = model.denoise(image, 1e-4)
    monkeypatch.setattr(FilterModel, "most_samples", 150 * 300)
    parts = model.denoise(image, 1e-4)
    assert 0 < np.abs(parts - whole).max() < 1e-3 * np.ptp(image)


def test_a_processor_without_wide_registers_gives_the_same(tmp_path):
    image, model = np.random.default_rng(0).random((1, 40, 45)), random_model((1, 40, 45))
    model.save(tmp_path / "m.json")
    np.save(tmp_path / "x.npy", image)
    program = "import dynsamp as ds, numpy as np; assert ds.priors.vectors.LANES == 16\n"
    program += "np.save('y.npy', ds.Model.load('m.json').denoise(np.load('x.npy'), 1e-3))"
    generic = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
        "DYNSAMP_LANES": "",
    }
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=os.environ | generic, check=True)
    exact = model.denoise(image, 1e-9)
    assert np.linalg.norm(np.load(tmp_path / "y.npy") - exact) <= 1e-3 * np.linalg.norm(exact)


AT_ONE_WIDTH = """
import numpy as np
from dynsamp.priors.filters.borders import average
from dynsamp.priors.vectors import LANES
out = np.zeros(64)
average(np.ones(64), 0, 0, 0, 1, out, 0)  # writes one vector
print(LANES, int(out.sum()), len(average.stats.cache_hits))
"""


def run_at_width(lanes, cache):
    environment = os.environ | {"DYNSAMP_LANES": lanes, "NUMBA_CACHE_DIR": str(cache)}
    return subprocess.run([sys.executable, "-c", AT_ONE_WIDTH], env=environment, capture_output=True, text=True)


def test_the_cache_never_serves_code_of_the_other_width(tmp_path):
    printed = [run_at_width(lanes, tmp_path).stdout.strip() for lanes in ("16", "32", "16", "32")]
    assert printed == ["16 16 0", "32 32 0", "16 16 1", "32 32 1"]


def test_an_unknown_width_is_refused(tmp_path):
    assert "DYNSAMP_LANES must be 16 or 32, not 'wide'" in run_at_width("wide", tmp_path).stderr


def test_a_model_survives_its_file(tmp_path):
    model, image = random_model((3, 8, 8)), np.random.default_rng(0).random((3, 8, 8))
    model.save(tmp_path / "m.json")
    loaded = ds.Model.load(tmp_path / "m.json")
    assert loaded == model != random_model((3, 8, 8), seed=1)
    assert np.array_equal(loaded.denoise(image), model.denoise(image))
    ds.Model({"gaussian": 1.0}).save(tmp_path / "tv.json")
    assert [json.loads((tmp_path / name).read_text())["version"] for name in ("tv.json", "m.json")] == [1, 2]


def test_a_version_2_file_keeps_its_meaning():
    model = ds.Model.load(Path(__file__).parents[1] / "stored/model_version_2.json")
    image = np.random.default_rng(0).random((1, 6, 7))
    f = (image - image.mean()) / model.noise_level
    bank, weight = energy(model.stages, f)
    expected = np.linalg.solve(np.eye(f.size) + bank.T @ (weight[:, None] * bank), image.ravel())
    assert model.denoise(image, 1e-9).ravel() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (("stages", 1, "ceilings", 3), -0.01, "convex"),
        (("stages", 1, "ceilings", 3), 1e30, "within"),
        (("stages", 0, "filters", 0, 0), 0.9, "sum to zero"),
        (("stages", 1, "filters", 0), [5, -5] + [0] * 23, "length one"),
        (("stages", 0, "slopes", 0), float("nan"), "finite"),
        (("stages", 0, "slopes", 0), 10**400, "finite"),
        (("stages", 0, "slopes"), [1, 2], "shape"),
        (("stages", 0, "to_context", 0), "text", "finite"),
        (("stages", 0, "noise", 0), 0, "at least"),
        (("stages", 0), {}, "keys"),
        (("stages",), [], "one stage"),
        (("colours", 0, 0), 2, "orthonormal"),
        (("colours",), [], "colours"),
        (("noise_level",), -1, "noise_level"),
        (("dimensions",), 3, "shape"),
        (("dimensions",), None, "dimensions"),
        (("prior",), "wavelets", "upgrade"),
        (("version",), 3, "upgrade"),
        (("extra",), 1, "unknown key"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, place, value, message):
    path = tmp_path / "m.json"
    random_model((1, 8, 8)).save(path)
    content = part = json.loads(path.read_text())
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = value
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match=f"m.json.*{message}"):
        ds.Model.load(path)


def test_images_of_another_layout():
    rng, volume, colour = np.random.default_rng(0), random_model((1, 4, 4, 4)), random_model((3, 8, 8))
    with pytest.raises(ValueError, match="3 channels, but this image has 1"):
        colour.denoise(rng.random((8, 8)))
    with pytest.raises(ValueError, match="takes a 3-D volume"):
        volume.denoise(rng.random((8, 8)))
    with pytest.warns(UserWarning, match="spacing"):
        volume.denoise(rng.random((1, 5, 5, 5)), spacing=(4, 1, 1))
    grey = FilterModel(random_model((1, 8, 8)).stages, np.eye(1), 0.1)
    stack = rng.random((2, 9, 8))
    expected = np.stack([grey.denoise(image) for image in stack])
    assert np.array_equal(grey.denoise(stack), expected)
    with pytest.warns(UserWarning, match="grey images"):
        assert grey.denoise(stack, channel_axis=0) == pytest.approx(expected, rel=1e-5)


def test_the_preconditioner_saves_steps_where_the_noise_is_faint():
    clean = np.array([image for image, _ in photographs(8, 150)])
    noisy = ds.add_noise(clean, gaussian=0.02, seed=0)
    with pytest.warns(ds.ConvergenceWarning):
        prior = ds.learn(ds.Pairs(clean, noisy), prior="filters", max_iterations=4).model.regulariser
    layout, steps = block_layout((1, 150, 150)), np.zeros(2)
    for image in noisy:
        f = layout.embed(prior.normalised(image[None]), np.float32)
        plain = minimise(prior.stages, layout, f, tol=0.1)
        scaled = minimise(prior.stages, layout, f, tol=0.1, step_tol=np.inf)
        assert np.linalg.norm(scaled.u - plain.u) <= scaled.error + plain.error <= 0.2
        steps += scaled.steps, plain.steps
    assert steps[0] < 0.95 * steps[1]
