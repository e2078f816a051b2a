"""`dynsamp denoise --scheduler`: the same results as at home, and none claimed that is not here."""

import os
from pathlib import Path

import dask
import numpy as np
import pytest
import zarr
from distributed import LocalCluster

import dynsamp as ds
from dynsamp.commands import outcomes, pieces
from dynsamp.learning import executors


@pytest.fixture
def scheduler(run):
    ds.Model({"gaussian": 1200}, data_range=255).save("m.json")
    here = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(processes=False, n_workers=1, threads_per_worker=2, **here) as cluster:
        yield f"--scheduler {cluster.scheduler_address} -q"


@pytest.fixture
def stack(run, monkeypatch):
    "A store that goes to the cluster in pieces."
    zarr.create_array(
        "a.zarr", data=np.array([ds.read_image(f"noisy/scan{k}.png") for k in range(3)]), chunks=(1, 48, 56)
    )
    monkeypatch.setattr(pieces, "PIECE", 3000)


@pytest.mark.parametrize("model", ["auto", "m.json"])
def test_files_and_pieces_on_a_cluster(run, scheduler, stack, model):
    for output, option in (("home", ""), ("away", scheduler)):
        assert run(f"denoise {model} noisy/scan0.png a.zarr -o {output} {option}")[0] == 0
    assert sorted(os.listdir("away")) == ["a.zarr", "scan0.png"]
    for name in ("a.zarr", "scan0.png"):
        assert np.array_equal(ds.read_image(f"home/{name}"), ds.read_image(f"away/{name}"))


def test_auto_in_tiles_on_a_cluster(run, scheduler, monkeypatch):
    np.save("a.npy", np.random.default_rng(0).normal(np.hstack(ds.brain_slices(3)), 0.05))
    monkeypatch.setattr(pieces.Automatic, "most_samples", 50_000)
    assert run("denoise auto a.npy -o home.npy")[0] == run(f"denoise auto a.npy -o away.npy {scheduler}")[0] == 0
    assert np.allclose(np.load("home.npy"), np.load("away.npy"), rtol=1e-5, atol=1e-6)


def test_the_windows_of_a_stack_on_a_cluster(run, scheduler, rng):
    np.save("a.npy", rng.normal(ds.brain_slices(1)[:, 50:90, 50:90], 0.05, (250, 40, 40)))
    assert run("denoise auto a.npy -o home.npy")[0] == run(f"denoise auto a.npy -o away.npy {scheduler}")[0] == 0
    assert np.allclose(np.load("home.npy"), np.load("away.npy"), rtol=1e-5, atol=1e-6)


def test_a_failed_connection_leaves_dask_as_it_was(run):
    assert run("denoise auto noisy -o out --scheduler nonsense://")[0] == 1
    assert dask.config.get("scheduler", None) is None


@pytest.mark.parametrize("source", ["noisy", "a.zarr"])
def test_workers_that_do_not_see_the_output_folder(run, scheduler, stack, monkeypatch, source):
    monkeypatch.setattr(executors, "has_appeared", lambda path: False)
    status, output, errors = run(f"denoise m.json {source} -o out {scheduler}")
    assert status == 1 and "cannot see the output folder" in errors and not output and os.listdir("out") == []


def test_a_result_that_does_not_arrive_is_not_counted(run, scheduler, monkeypatch):
    monkeypatch.setattr(outcomes, "write_file", lambda *arguments: [])
    status, output, errors = run(f"denoise m.json noisy/scan0.png -o out {scheduler}")
    assert status == 1 and "Wrote 0 of 1" in output and "is not here" in errors


def test_a_name_that_nfs_remembers_as_absent(run, scheduler, stack, monkeypatch):
    "This machine takes a name that was once absent to be so, until it opens the folder."
    absent, exists, scandir, read_text = set(), Path.exists, os.scandir, Path.read_text

    def remembering(path):
        if path.suffix in (".json", ".png") and not exists(path):
            absent.add(path.absolute())
        return path.absolute() not in absent and exists(path)

    def refreshing(folder):
        absent.difference_update([path for path in list(absent) if str(path.parent) == str(folder)])
        return scandir(folder)

    monkeypatch.setattr(Path, "exists", remembering)
    monkeypatch.setattr(
        Path, "read_text", lambda path, *more: read_text(Path("gone") if path in absent else path, *more)
    )
    monkeypatch.setattr(os, "scandir", refreshing)
    status, output, _ = run(f"denoise m.json noisy/scan0.png a.zarr -o out {scheduler}")
    assert status == 0 and "Wrote 2 of 2" in output
