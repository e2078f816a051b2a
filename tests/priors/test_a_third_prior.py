"""All that the package does for its own priors, it does for the one in quadratic.py, which it has never heard of."""

import json
import subprocess
import sys
from dataclasses import dataclass, field, make_dataclass, replace
from pathlib import Path

import dask.array
import numpy as np
import pytest
from distributed import Client, LocalCluster
from quadratic import Quadratic
from scipy.optimize import minimize_scalar

import dynsamp as ds
from dynsamp.cli import main
from dynsamp.learning.options import METHODS

CLEAN = ds.brain_slices(12)[:, 25:105, 25:105]
NOISY = ds.add_noise(CLEAN, gaussian=0.05, seed=0)
PAIRS = ds.Pairs(CLEAN, NOISY)


def smoothing(weight, **calibration):
    return ds.Denoiser(Quadratic({"smoothing": weight}), dimensions=2, **calibration)


def best_weight(clean, noisy):
    "By a search that uses no derivative and no learner."
    found = minimize_scalar(lambda t: -ds.psnr(clean, smoothing(np.exp(t)).denoise(noisy)), bounds=(-5, 5))
    return np.exp(found.x)


@pytest.fixture(scope="module")
def fit():
    return ds.learn(PAIRS, prior="quadratic")


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, images in [("clean", CLEAN), ("noisy", NOISY)]:
        Path(name).mkdir()
        for k, image in enumerate(images):
            np.save(f"{name}/{k}.npy", image)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_learns_its_weight(method):
    fit = ds.learn(PAIRS, prior="quadratic", method=method)
    assert fit.converged and type(fit.model) is ds.Denoiser and fit.model.prior == "quadratic"
    assert fit.weights["smoothing"] == pytest.approx(best_weight(CLEAN, NOISY), rel=0.05)


def test_it_is_learned_from_noisy_images_alone(fit):
    alone = ds.learn(ds.Pairs.from_noisy(NOISY), prior="quadratic")
    before, after = ds.psnr(CLEAN, NOISY), ds.psnr(CLEAN, alone.model.denoise(NOISY))
    assert alone.model.follow_noise and after > ds.psnr(CLEAN, fit.model.denoise(NOISY)) - 0.2
    assert alone.estimated_gain == pytest.approx(after - before, rel=0.2)


def test_it_follows_the_noise(fit):
    following = ds.learn(PAIRS, prior="quadratic", follow_noise=True).model
    louder = ds.add_noise(CLEAN, gaussian=0.2, seed=1)
    with pytest.warns(UserWarning, match="follow_noise=True"):
        fixed = fit.model.denoise(louder)
    assert ds.psnr(CLEAN, following.denoise(louder)) > ds.psnr(CLEAN, fixed) + 2


def test_units_masks_and_colours_are_not_its_concern(fit):
    hole = np.zeros(CLEAN.shape, bool)
    hole[:, 30:40, 30:40] = True
    clean, noisy = (np.ma.array(np.where(hole, -1e6, 4000 * image), mask=hole) for image in (CLEAN, NOISY))
    masked = ds.learn(ds.Pairs(clean, noisy), prior="quadratic")
    assert masked.weights == pytest.approx(fit.weights, rel=0.1)
    denoised = masked.model.denoise(noisy)
    assert np.array_equal(denoised.mask, hole) and ds.psnr(clean, denoised, 4000) > ds.psnr(CLEAN, NOISY) + 3

    unequal = ds.Pairs.simulated(CLEAN[..., None] * [1, 0.1], gaussian=0.03, channel_axis=-1)
    bright, faint = ds.learn(unequal, prior="quadratic").model.channel_factors
    assert faint > 3 * bright


def test_it_is_saved_and_loaded(fit, tmp_path):
    fit.model.save(path := tmp_path / "model.json")
    for kind in (ds.Denoiser, ds.Model):
        assert kind.load(path) == fit.model != smoothing(9.0)
        assert np.array_equal(kind.load(path).denoise(NOISY), fit.model.denoise(NOISY))
    program = f"import dynsamp; dynsamp.Denoiser.load({str(path)!r})"
    assert "import the module" in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    path.write_text(json.dumps(json.loads(path.read_text()) | {"weights": {"smoothing": -1}}))
    with pytest.raises(ValueError, match="model.json.*zero or more"):
        ds.Denoiser.load(path)


def test_a_run_is_resumed(fit, tmp_path):
    with pytest.warns(ds.ConvergenceWarning):
        ds.learn(PAIRS, prior="quadratic", checkpoint=tmp_path / "run", max_iterations=1)
    assert ds.learn(PAIRS, prior="quadratic", checkpoint=tmp_path / "run").weights == fit.weights
    with pytest.raises(ValueError, match="prior='quadratic', not 'tv'"):
        ds.learn(PAIRS, checkpoint=tmp_path / "run")


def test_arrays_dask_arrays_and_files_are_tiled(folders, monkeypatch):
    model, wide, sizes, solve = smoothing(100.0), np.hstack(NOISY), [], Quadratic.solve
    whole = model.denoise(wide)
    monkeypatch.setattr(Quadratic, "most_samples", 30_000)
    monkeypatch.setattr(Quadratic, "solve", lambda *given: sizes.append(given[1].size) or solve(*given))
    model.save("model.json")
    np.save("wide.npy", wide)
    assert main(["denoise", "model.json", "wide.npy", "-o", "out.npy"]) == 0
    for tiled in (model.denoise(wide), model.denoise(dask.array.from_array(wide)).compute(), np.load("out.npy")):
        assert 0 < np.abs(tiled - whole).max() < 1e-3 * np.ptp(wide)
    assert max(sizes) <= 30_000


def test_a_dask_cluster_learns_it_and_applies_it(fit, folders):
    settings = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    fit.model.save("model.json")
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        assert ds.learn(PAIRS, prior="quadratic", executor=client).weights == pytest.approx(fit.weights, rel=1e-9)
        assert main(["denoise", "model.json", "noisy", "-o", "out", "--scheduler", client.scheduler.address]) == 0
    assert np.load("out/3.npy") == pytest.approx(fit.model.denoise(NOISY[3]), rel=1e-9)


@pytest.mark.parametrize("source", [["clean", "noisy"], ["clean/[012].npy", "noisy/[012].npy"], ["noisy"]])
def test_the_command_writes_its_model_and_its_report(folders, source):
    assert main(["learn", *source, "--prior", "quadratic", "-o", "model.json", "--report", "report.html"]) == 0
    page, weight = Path("report.html").read_text(), ds.Denoiser.load("model.json").regulariser.weights["smoothing"]
    assert "quadratic smoothing" in page and f"{weight:.5g}" in page and page.count("<img") >= 3


def test_what_it_does_not_take_is_refused():
    for option in ({"noise": "poisson"}, {"gamma": 10}):
        with pytest.raises(ValueError, match="leave it out when learning quadratic smoothing"):
            ds.learn(PAIRS, prior="quadratic", **option)


def test_mistakes_in_a_prior_are_named():
    with pytest.raises(ValueError, match="'tv' belongs to dynsamp"):
        type("Mine", (Quadratic,), {"name": "tv"})

    @dataclass(frozen=True)
    class Careless(Quadratic):
        weights: dict = field(default_factory=lambda: {"smoothing": 1.0})
        name = "careless"

        def derivatives(self, clean, noisy, request):
            return replace(Quadratic(self.weights).derivatives(clean, noisy, request), hessian=None)

        def solve(self, noisy, request):
            return noisy[0]

    with pytest.raises(ValueError, match="gives no Hessian"):
        ds.learn(PAIRS, prior="careless")
    with pytest.raises(ValueError, match="must return the shape"):
        ds.Denoiser(Careless()).denoise(NOISY[0])


def variant(name, *fields, **members):
    "A subclass of Quadratic with these fields and members, by its name."
    return make_dataclass(name, fields, bases=(Quadratic,), namespace={"name": name} | members, frozen=True).name


@pytest.mark.parametrize("extra", [("spacing", float, 1.0), ("version", int, 3), ("steps", tuple, (1, 2))])
def test_a_field_that_would_not_come_back_from_the_file_is_refused_before_learning(extra):
    with pytest.raises(ValueError, match=f"the field '{extra[0]}' .* cannot be saved"):
        ds.learn(PAIRS, prior=variant("unstorable", extra))


def test_other_slips_are_named():
    with pytest.raises(TypeError, match="a default for weights"):
        ds.learn(PAIRS, prior=variant("bare", ("weights", dict)))
    two = ("weights", dict, field(default_factory=lambda: {"smoothing": 1.0, "other": 1.0}))
    with pytest.raises(ValueError, match="one derivative for each of smoothing, other"):
        ds.learn(PAIRS, prior=variant("short", two))
    with pytest.raises(ValueError, match="read-only"):
        ds.learn(PAIRS, prior=variant("overwriting", solve=lambda self, noisy, request: noisy.fill(0)))
