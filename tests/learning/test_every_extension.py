"""The learners, checkpoints, clusters, files and the report serve each of the things that can be learned."""

import json
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import dynsamp as ds
from dynsamp.cli import main
from dynsamp.learning import evaluator
from dynsamp.learning.options import METHODS
from dynsamp.learning.validation import validate
from dynsamp.show.report import report

CLEAN = ds.brain_slices(6)[:, 55:91, 55:91]
NOISY = CLEAN + np.geomspace(0.03, 0.08, 36) * np.random.default_rng(0).normal(size=CLEAN.shape)
PAIRS = ds.Pairs(CLEAN, NOISY)
OPTIONS = {
    "tgv": {"prior": "tgv"},
    "own": {"prior": ds.Regulariser({"vertical": [[[-1], [1]]], "horizontal": [[[-1, 1]]]})},
    "grid": {"weight_grid": (2, 3)},
    "loss": {"loss": "ssim"},
    "sparsity": {"noise": "gaussian,impulse,poisson", "sparsity": 0.03},
    "all": {"prior": "tgv", "noise": "gaussian,poisson", "weight_grid": (1, 2), "loss": "l1", "sparsity": 0.1},
}


@pytest.fixture(scope="module", params=OPTIONS)
def case(request):
    return OPTIONS[request.param], ds.learn(PAIRS, **OPTIONS[request.param])


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_every_method_finds_as_good_a_model(case):
    options, fit = case
    for method in METHODS[1:]:
        other = ds.learn(PAIRS, **options, method=method)
        assert fit.converged and other.converged
        ours, theirs = (ds.psnr(CLEAN, each.model.denoise(NOISY, 1e-4)) for each in (fit, other))
        assert theirs == pytest.approx(ours, rel=2e-3)


def test_a_checkpoint_replays_the_run(case, tmp_path, monkeypatch):
    options, fit = case
    ds.learn(PAIRS, **options, checkpoint=tmp_path / "run")
    monkeypatch.setattr(evaluator, "evaluate_pair", None)
    assert ds.learn(PAIRS, **options, checkpoint=tmp_path / "run").model == fit.model
    with pytest.raises(ValueError, match="was made with"):
        ds.learn(PAIRS, checkpoint=tmp_path / "run")


def test_a_cluster_learns_the_same(case, client):
    options, fit = case
    for name, weight in ds.learn(PAIRS, **options, executor=client).weights.items():
        assert weight == pytest.approx(fit.weights[name], rel=1e-6)


def test_the_model_comes_back_from_its_file(case, tmp_path):
    _, fit = case
    fit.model.save(tmp_path / "model.json")
    model = ds.Denoiser.load(tmp_path / "model.json")
    assert model == fit.model and np.array_equal(model.denoise(NOISY[0]), fit.model.denoise(NOISY[0]))


def test_the_report_cross_validates_it(case):
    _, fit = case
    checked = validate(fit, PAIRS)
    assert checked.before + 3 < checked.cross_validated < checked.after + 0.1
    assert report(fit, checked, "slices").count("<img") >= 3
    assert list(json.loads(json.dumps(fit.to_dict()))["weights"]) == list(fit.intervals)


def test_the_command_takes_every_flag(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, images in [("clean", CLEAN), ("noisy", NOISY)]:
        Path(name).mkdir()
        for k, image in enumerate(images):
            np.save(f"{name}/{k}.npy", image)
    flags = "--prior tgv --noise gaussian,poisson --weight-grid 1,2 --loss l1 --sparsity 0.1 -o model.json --json"
    assert main(["learn", "clean", "noisy", *flags.split()]) == 0
    weights, expected = json.loads(capsys.readouterr().out)["weights"], ds.learn(PAIRS, **OPTIONS["all"])
    assert np.array(weights["gaussian"]) == pytest.approx(expected.weights["gaussian"], rel=1e-6)
    assert main(["denoise", "model.json", "noisy", "-o", "out"]) == 0
    assert np.linalg.norm(np.load("out/3.npy") - expected.model.denoise(NOISY[3])) < 1e-4 * np.linalg.norm(NOISY[3])


def test_tgv_is_learned_from_noisy_images_alone():
    clean = ds.brain_slices(6)[:, 35:115, 35:115]
    noisy = ds.add_noise(clean, gaussian=0.05, seed=0)
    alone, paired = (
        ds.learn(pairs, prior="tgv", rtol=0.1) for pairs in (ds.Pairs.from_noisy(noisy), ds.Pairs(clean, noisy))
    )
    assert ds.psnr(clean, alone.model.denoise(noisy, 1e-4)) > ds.psnr(clean, paired.model.denoise(noisy, 1e-4)) - 0.2
