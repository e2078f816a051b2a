"""A Dask cluster, a killed worker and a killed run all give the weights of one undisturbed machine."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import dynsamp as ds
from dynsamp.cli import main
from dynsamp.learning.checkpoint import Journal

OPTIONS = {"method": "full-bfgs", "start": 300}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root, clean = tmp_path_factory.mktemp("pairs"), ds.brain_slices(12)[:, 25:85, 25:85]
    for name, images in [("clean", clean), ("noisy", ds.add_noise(clean, gaussian=0.05, seed=0))]:
        (root / name).mkdir()
        for k, image in enumerate(images):
            np.save(root / name / f"{k}.npy", image)
    return str(root / "clean"), str(root / "noisy")


@pytest.fixture(scope="module")
def pairs(folders):
    return ds.Pairs.from_files(*folders)


@pytest.fixture(scope="module")
def expected(pairs):
    return ds.learn(pairs, **OPTIONS)


def test_dask_cluster(folders, pairs, expected, capsys, tmp_path, monkeypatch):
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:  # one for both, since it is slow to start
        learning_on(client, folders, pairs, expected, capsys)
        client.wait_for_workers(2)
        monkeypatch.chdir(tmp_path)
        denoising_on(client, folders[1], monkeypatch, capsys)


def learning_on(client, folders, pairs, expected, capsys):
    assert ds.learn(pairs, executor=client, **OPTIONS).weights == pytest.approx(expected.weights, rel=1e-9)
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    assert main(["learn", *folders, "--scheduler", client.scheduler.address, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["weights"] == pytest.approx(ds.learn(pairs).weights, rel=1e-9)

    with pytest.warns(ds.ConvergenceWarning):
        here, there = (ds.learn(pairs, prior="filters", max_iterations=1, executor=e) for e in (None, client))
    assert here.model == there.model

    victims = list(client.run(os.getpid).values())[:1]

    def kill_midway(text):
        if text.startswith("15 of"):
            os.kill(victims.pop(), signal.SIGKILL)

    fit = ds.learn(pairs, executor=client, progress=kill_midway, **OPTIONS)
    assert not victims and fit.weights == pytest.approx(expected.weights, rel=1e-9)


def denoising_on(client, folder, monkeypatch, capsys):
    "Small files, the chunks of a Zarr array and the tiles of an image. A worker is killed, and then the run."
    noisy = ds.add_noise(ds.brain_slices(24)[:, :64, :64], gaussian=0.05, seed=0)
    zarr.create_array("stack.zarr", data=noisy, chunks=(2, 32, 32))
    np.save("wide.npy", np.hstack(noisy))
    ds.Model({"gaussian": 4000}, h=1 / 150).save("m.json")
    monkeypatch.setattr(ds.Model, "most_samples", 30_000)
    monkeypatch.setattr("dynsamp.commands.pieces.PIECE", 5000)
    line = ["denoise", "m.json", folder, "stack.zarr", "wide.npy", "-o"]
    assert main([*line, "here"]) == 0
    victims, shown = list(client.run(os.getpid).values())[:1], []

    def strike(bar, text, refresh):
        shown.append(text)
        if len(shown) == 2:
            os.kill(victims.pop(), signal.SIGKILL)
        if len(shown) == 6:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.set_postfix_str", strike)
    line += ["there", "--scheduler", client.scheduler.address]
    assert main(line) == 130 and not victims
    assert main(line) == 0 and "12 of them before" in capsys.readouterr().out
    assert sum(text.startswith("stack") for text in shown) <= 12 and sum(text.startswith("wide") for text in shown) > 2
    assert sorted(os.listdir("there")) == sorted(os.listdir("here"))
    for name in os.listdir("here"):
        assert np.array_equal(ds.read_image(f"here/{name}"), ds.read_image(f"there/{name}"))

    line = ["denoise", "auto", "stack.zarr", "-o"]
    assert main([*line, "auto_here"]) == main([*line, "auto_there", "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr().err.count("stack.zarr: Found") >= 2
    assert np.allclose(*(ds.read_image(f"auto_{place}/stack.zarr") for place in ("here", "there")), atol=1e-3)


DYING = """
import os, sys, dynsamp as ds
def die(text):
    if text.startswith("17 of"):
        os.kill(os.getpid(), int(sys.argv[4]))
ds.learn(ds.Pairs.from_files(*sys.argv[1:3]), checkpoint=sys.argv[3], progress=die, method="full-bfgs", start=300)
"""


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_resumes(folders, pairs, expected, tmp_path, ending):
    checkpoint, lines = tmp_path / "run.jsonl", []
    program = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler){DYING}"
    assert subprocess.run([sys.executable, "-c", program, *folders, checkpoint, str(int(ending))]).returncode == -ending
    checkpoint.write_bytes(checkpoint.read_bytes()[:-20])  # tears the 17th line
    fit = ds.learn(pairs, checkpoint=checkpoint, progress=lines.append, **OPTIONS)
    assert fit.to_dict() == expected.to_dict()
    assert len(lines) == expected.solves // 2 - 16


def test_a_foreign_checkpoint_is_refused_and_kept(pairs, tmp_path):
    checkpoint, notes = tmp_path / "run.jsonl", tmp_path / "notes.txt"
    ds.learn(pairs, checkpoint=checkpoint)
    notes.write_text("mine")
    before = checkpoint.read_bytes()
    with pytest.raises(ValueError, match="other data"):
        ds.learn(pairs.subset(range(11)), checkpoint=checkpoint)
    with pytest.raises(ValueError, match="rtol=0.05, not 0.1"):
        ds.learn(pairs, checkpoint=checkpoint, rtol=0.1)
    with pytest.raises(ValueError, match="not a dynsamp checkpoint"):
        ds.learn(pairs, checkpoint=notes)
    assert checkpoint.read_bytes() == before and notes.read_text() == "mine"


def test_version_1_checkpoint_opens_whole(tmp_path):
    text = (Path(__file__).parents[1] / "stored/checkpoint_version_1.jsonl").read_text()
    (tmp_path / "run.jsonl").write_text(text)
    header, *lines = map(json.loads, text.splitlines())
    journal = Journal()
    journal.attach(tmp_path / "run.jsonl", header["data"], header["settings"])
    assert [[key, row.loss, row.gradient.tolist()] for key, row in journal.items()] == [line[:3] for line in lines]
    clean = np.arange(200).reshape(2, 10, 10) // 25 % 2 * 128 + 32
    noisy = clean + np.arange(200).reshape(2, 10, 10) ** 3 % 37 - 18
    assert ds.learn(ds.Pairs(clean, noisy), checkpoint=tmp_path / "run.jsonl").converged
