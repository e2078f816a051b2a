"""Full disks, signals, lost clusters and hostile names: one message, and nothing lost."""

import errno
import multiprocessing
import os
import resource
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from astropy.io import fits
from numba.core.caching import IndexDataCacheFile
from PIL import Image

import dynsamp as ds
from dynsamp.core.compilation import compiled
from dynsamp.priors.tv import sweeps


@pytest.fixture
def model(run):
    ds.Model({"gaussian": 1200}, data_range=255).save("m.json")


@pytest.fixture(autouse=True)
def ctrl_c_works():
    "A shell starts its background jobs with SIGINT ignored."
    old = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, old)


@contextmanager
def disk_with_room_for(size):
    "No file may grow beyond this size."
    old = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, old[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, old)


@pytest.mark.parametrize(
    "source, target",
    [(name, name) for name in ("a.npy", "a.npz", "a.tif", "z.tif", "a.mat", "a.nii", "a.png", "a.jpg", "a.dcm")]
    + [(f"a.{ending}",) * 2 for ending in ("bmp", "pgm", "webp", "jp2", "h5", "mrc", "fits", "nii.gz")]
    + [("a.png", "a.npy"), ("a.png", "a.tif")],
)
def test_a_disk_that_fills_in_the_last_block(run, model, dicom, source, target):
    image = ds.read_image("noisy/scan0.png")
    np.save("a.npy", image)
    np.savez("a.npz", image)
    tifffile.imwrite("a.tif", image)
    tifffile.imwrite("z.tif", image, compression="zlib")
    scipy.io.savemat("a.mat", {"image": image})
    nibabel.Nifti1Image(image, np.eye(4)).to_filename("a.nii")
    dicom(image, Path("a.dcm").absolute())
    nibabel.Nifti1Image(image, np.eye(4)).to_filename("a.nii.gz")
    mrcfile.write("a.mrc", image)
    fits.writeto("a.fits", image)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("image", data=image, compression="gzip")
    for name in ("a.png", "a.jpg", "a.bmp", "a.pgm", "a.webp", "a.jp2"):
        Image.fromarray(image).save(name)
    assert run(f"denoise m.json {source} -o whole/{target}")[0] == 0
    with disk_with_room_for(Path("whole", target).stat().st_size - 20):
        status, _, errors = run(f"denoise m.json {source} -o out/{target} -q")
    assert status == 1 and f"out/{target}: cannot be written" in errors and os.listdir("out") == []


@pytest.mark.parametrize("name", ["a.zarr", "a.h5"])
def test_a_disk_that_fills_among_the_chunks(run, model, name):
    image = np.tile(ds.read_image("noisy/scan0.png"), (2, 2))
    zarr.create_array("a.zarr", data=image)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("image", data=image, chunks=(16, 16))
    with disk_with_room_for(Path("a.h5").stat().st_size + 1000):
        status, _, errors = run(f"denoise m.json {name} -o out -q --dtype float64")
    assert status == 1 and f"out/{name}: cannot be written" in errors and os.listdir("out") == []
    assert not h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_DATASET)  # one that is left open crashes the next file
    assert run(f"denoise m.json {name} -o out -q --dtype float64")[0] == 0


@pytest.mark.parametrize("option", ["-o", "--report", "--checkpoint"])
def test_learn_never_replaces_an_image(run, option):
    scan = Path("noisy/scan0.png").read_bytes()
    status, _, errors = run(f"learn clean noisy {option} noisy/scan0.png --overwrite")
    assert status == 1 and "is an image" in errors and Path("noisy/scan0.png").read_bytes() == scan


@pytest.mark.parametrize(
    "line", ["learn clean noisy -o {}/m.json", "learn clean noisy --report {}/r", "denoise auto noisy -o {}/x"]
)
def test_outputs_are_checked_before_the_work(run, model, monkeypatch, line):
    for name in ("commands.learn.learn", "auto.denoise.plan_for"):
        monkeypatch.setattr(f"dynsamp.{name}", lambda *_, **__: pytest.fail("the work began"))
    assert "is not a folder" in run(line.format("m.json"))[2]
    with disk_with_room_for(0):
        assert "cannot be written" in run(line.format("new"))[2]


def test_a_replaced_file_keeps_its_mode(run, model):
    run("denoise m.json noisy/scan0.png -o a.png")
    for name in ("a.png", "m.json"):
        Path(name).chmod(0o600)
    run("denoise m.json noisy/scan0.png -o a.png --overwrite")
    ds.Model.load("m.json").save("m.json")
    assert [Path(name).stat().st_mode & 0o777 for name in ("a.png", "m.json")] == [0o600] * 2


def test_sigterm_leaves_no_draft(run, model, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    status, _, errors = run("denoise m.json noisy -o out -q")
    assert status == 143 and "interrupted" in errors and os.listdir("out") == []
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_ctrl_c_does_not_wait_for_a_solve(monkeypatch):
    advance, rounds = sweeps.Iteration.advance, []

    def endlessly(*arguments):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        while len(rounds) < 2000:
            rounds.append(advance(*arguments))

    monkeypatch.setattr(sweeps.Iteration, "advance", endlessly)
    with pytest.raises(KeyboardInterrupt):
        ds.learn(ds.Pairs.simulated(ds.brain_slices(1), gaussian=0.05))
    assert len(rounds) < 2000


def test_the_same_command_resumes_after_ctrl_c_in_the_report(run, monkeypatch):
    line = "learn clean noisy -o m.json --report r.html --checkpoint run.jsonl"
    with monkeypatch.context() as patch:
        patch.setattr("dynsamp.commands.learn.validate", lambda *_, **__: signal.raise_signal(signal.SIGINT))
        assert run(line)[0] == 130
    assert run(line)[0] == 0 and Path("r.html").exists()
    ds.Model({"gaussian": 1}).save("m.json")
    assert (
        "--overwrite" in run(line.replace("r.html", "s.html"))[2] and ds.Model.load("m.json").weights["gaussian"] == 1
    )


@pytest.mark.parametrize("length", [1, 20, 90, -1])
def test_a_torn_header_starts_again(run, length):
    first = run("learn clean noisy --checkpoint run.jsonl")[1]
    Path("run.jsonl").write_text(Path("run.jsonl").read_text().partition("\n")[0][:length])
    assert run("learn clean noisy --checkpoint run.jsonl")[:2] == (0, first)


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_scheduler_gives_one_message_and_a_checkpoint(run, monkeypatch, caplog, blow):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    program = (
        "import asyncio, distributed as d\n"
        "async def main():\n"
        f"    async with d.Scheduler(host='127.0.0.1', port={port}, dashboard_address='127.0.0.1:0') as s:\n"
        "        async with d.Worker(s.address, nthreads=1, host='127.0.0.1', dashboard_address='127.0.0.1:0'):\n"
        "            print(flush=True)\n"
        "            await asyncio.sleep(120)\n"
        "asyncio.run(main())"
    )
    cluster = subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    try:
        cluster.stdout.readline()
        with monkeypatch.context() as patch:

            def strike(progress):
                if len(Path("run.jsonl").read_text().splitlines()) == 4:
                    cluster.send_signal(blow)
                    patch.setattr("dynsamp.learning.executors.ASKED_EVERY", 0.2)
                    patch.setattr("dynsamp.learning.executors.PATIENCE", 0.5)

            patch.setattr("dynsamp.learning.progress.Progress.advance", strike)
            status, _, errors = run(f"learn clean noisy -q --checkpoint run.jsonl --scheduler tcp://127.0.0.1:{port}")
    finally:
        cluster.kill()
        cluster.communicate()
    assert status == 1 and errors.count("\n") == 1 and "scheduler" in errors and "was lost" in errors
    assert len(Path("run.jsonl").read_text().splitlines()) >= 4 and not caplog.records
    assert run("learn clean noisy --checkpoint run.jsonl")[:2] == run("learn clean noisy")[:2]


def test_a_notebooks_fidelity_on_a_spawned_pool(monkeypatch):
    members = {"name": "own", "__module__": "__main__", "value": lambda self, u, f: (u - f) ** 2 / 2}
    members |= {"slope": lambda self, u, f: u - f, "curvature": lambda self, u, f: np.ones_like(u)}
    monkeypatch.setattr(sys.modules["__main__"], "Own", type("Own", (ds.Fidelity,), members), raising=False)
    pairs = ds.Pairs.simulated(ds.brain_slices(1), gaussian=0.05)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with pytest.raises(TypeError, match="Own.*define your Fidelity or prior in a module"):
            ds.learn(pairs, sys.modules["__main__"].Own, executor=pool)
        assert pool.submit(abs, -1).result() == 1
        pool.submit(os._exit, 1).exception()
        with pytest.raises(RuntimeError, match="out of memory"):
            ds.learn(pairs, executor=pool)


def test_a_full_or_damaged_kernel_cache_only_costs_time(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def twice(x):
        return 2 * x

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert compiled(twice)(2) == 4
    next(tmp_path.rglob("*.nbi")).write_bytes(b"torn")
    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    with pytest.warns(UserWarning, match="kernels cannot be cached"):
        assert compiled(twice)(3) == 6


def test_escape_codes_do_not_reach_the_terminal(run, model, capsys):
    name = "\x1b[2J\x9b\u202e.png"
    for folder in ("clean", "noisy"):
        Path(folder, "scan0.png").rename(Path(folder, name))
    Path("noisy", f"broken{name}").touch()
    said = run(f"denoise m.json noisy -o out{name}/")[1:] + run("learn clean noisy")[1:]
    Path("noisy", f"broken{name}").unlink()
    said += run(f"learn clean noisy -o {name}.json")[1:]
    with pytest.raises(SystemExit):
        run(f"learn clean noisy {name}")
    text = "".join(said + capsys.readouterr())
    assert r"\x1b[2J" in text and text.replace("\n", "").isprintable()


def test_piped_progress_is_a_few_plain_lines(run, model, monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 1.0)
    for line in ("learn clean noisy --rtol 0.01", "denoise m.json noisy -o out"):
        errors = run(line)[2]
        assert errors.count("\n") == 2 and "\r" not in errors and "100%" in errors


def test_a_checkpoint_resumes_at_the_range_that_it_began_with(tmp_path):
    pairs = ds.Pairs.simulated(ds.brain_slices(2)[:, 50:82, 50:82], gaussian=0.05)
    first = ds.learn(pairs, checkpoint=tmp_path / "run.jsonl", data_range=3)
    assert ds.learn(pairs, checkpoint=tmp_path / "run.jsonl").model == first.model
