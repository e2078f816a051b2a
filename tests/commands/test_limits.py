"""A file that declares too much is refused at once: within a gigabyte of memory, and a few seconds of the processor."""

import json
import os
import resource
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import zarr
from astropy.io import fits

import dynsamp as ds

PIXELS = np.zeros((32, 32), np.int16)


def fits_with(key, value, extension=0):
    fits.HDUList([fits.PrimaryHDU(PIXELS), fits.ImageHDU(PIXELS)]).writeto("a.fits")
    content = Path("a.fits").read_bytes()
    start = content.index(f"{key:8}=".encode(), 2 * 2880 * extension) + 10
    Path("a.fits").write_bytes(content[:start] + f"{value:20}".encode() + content[start + 20 :])
    return "denoise m.json a.fits -o out"


def blank_plane(name):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", (10**6, 10**6), "u2", chunks=(64, 64))
    zarr.create_array("a.zarr", shape=(10**5, 10**5), dtype="u2", chunks=(256, 256))
    return f"learn {name} --add-noise 0.05"


def shards(side, chunk):
    zarr.create_array("a.zarr", shape=(side, side), dtype="u2", chunks=(chunk, chunk), shards=(side, side))
    return "denoise m.json a.zarr -o out"


def extended_header(size):
    mrcfile.write("a.mrc", PIXELS)
    with open("a.mrc", "rb+") as file:
        file.seek(92)
        file.write(struct.pack("<i", size))
        file.truncate(2**31 + 4096)
    return "denoise m.json a.mrc -o out"


def long_model():
    os.truncate("m.json", 2**32)
    return "denoise m.json noisy -o out"


def long_checkpoint(size):
    ds.learn(ds.Pairs.from_files("clean", "noisy"), checkpoint="run.jsonl", seed=0)
    os.truncate("run.jsonl", size)
    return "learn clean noisy --checkpoint run.jsonl"


CASES = {
    "negative NAXIS1": lambda: fits_with("NAXIS1", -45),
    "negative NAXIS1 in an extension": lambda: fits_with("NAXIS1", -45, 1),
    "negative PCOUNT": lambda: fits_with("PCOUNT", -2464, 1),
    "NAXIS": lambda: fits_with("NAXIS", 99_999_999_999),
    "blank HDF5": lambda: blank_plane("a.h5"),
    "blank Zarr": lambda: blank_plane("a.zarr"),
    "large shard": lambda: shards(2**16, 256),
    "finely cut shard": lambda: shards(2**14, 1),
    "extended header": lambda: extended_header(2**31 - 1),
    "negative extended header": lambda: extended_header(-1024),
    "model": long_model,
    "checkpoint": lambda: long_checkpoint(2**32),
    "line of a checkpoint": lambda: long_checkpoint(2**29),
}


def limit_the_process():
    resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
    resource.setrlimit(resource.RLIMIT_CPU, (30, 30))  # which ends a hang


@pytest.mark.parametrize("case", CASES)
def test_beyond_a_limit(run, case):
    ds.Model({"gaussian": 1000}).save("m.json")
    command = [sys.executable, "-m", "dynsamp.cli", *CASES[case]().split(), "-q"]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}  # both reserve addresses by core
    done = subprocess.run(command, env=environment, preexec_fn=limit_the_process, capture_output=True, text=True)
    assert done.returncode == 1 and "past the limit" in done.stderr and done.stderr.count("\n") == 1


def test_a_state_that_unpacks_beyond_the_limit_is_not_loaded(monkeypatch, tmp_path):
    journal = ds.learning.checkpoint.Journal()
    journal.attach(path := tmp_path / "run.jsonl", "data", {})
    monkeypatch.setattr(np, "savez", np.savez_compressed)
    journal.keep({"weights": np.zeros(10**4)})
    monkeypatch.setattr(ds.learning.checkpoint, "MAX_LINE", 10**4)
    assert json.loads(line := path.read_bytes().splitlines()[1]) and ds.learning.checkpoint.parse_state(line) is None
