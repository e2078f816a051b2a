"""Whatever the paths, `--overwrite` replaces the results and nothing else, even if the command is killed."""

import json
import ntpath
import os
import random
import signal
import subprocess
import sys
from contextlib import chdir
from pathlib import Path, PureWindowsPath

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import dynsamp as ds
from dynsamp.commands.resuming import WorkFolder
from dynsamp.core import atomic
from dynsamp.files import reading
from dynsamp.files.writing import transform_file

NOISY = np.uint16(np.random.default_rng(0).normal(500, 30, (16, 16)))


@pytest.fixture(autouse=True)
def model(run):
    ds.Model({"gaussian": 1000}, h=1 / 64, data_range=1000).save("m.json")


def snapshot(root="."):
    "The bytes of each file and the text of each link, but for those in the work folders."
    paths = (Path(folder, name) for folder, folders, names in os.walk(root) for name in folders + names)
    found = (path for path in paths if atomic.DRAFTS not in str(path) and (path.is_symlink() or path.is_file()))
    return {path: os.readlink(path) if path.is_symlink() else path.read_bytes() for path in found}


def assert_refused(run, line, words):
    before, (status, _, errors) = snapshot(), run(f"{line} --overwrite")
    assert status == 1 and words in errors and "damaged" not in errors and snapshot() == before


def ome_store(path, level="0"):
    group = zarr.create_group(path, zarr_format=2)
    group.create_array("0", data=NOISY)
    group.attrs["multiscales"] = [
        {"axes": ["y", "x"], "datasets": [{"path": "0"}, {"path": level}][: 1 + (level != "0")]}
    ]


def refer(path, way, other):
    "Write an HDF5 file whose image lies in another."
    with h5py.File(path, "w") as file:
        if way == "link":
            file["data"] = h5py.ExternalLink(str(other), "data")
        elif way == "raw":
            file.create_dataset("data", NOISY.shape, NOISY.dtype, external=str(other))
        else:
            layout = h5py.VirtualLayout(NOISY.shape, NOISY.dtype)
            layout[:] = h5py.VirtualSource(str(other), "data", NOISY.shape)
            file.create_virtual_dataset("data", layout)


def plain_hdf5(path):
    with h5py.File(path, "w") as file:
        file["data"] = NOISY


@pytest.mark.parametrize("way", ["link", "virtual", "raw"])
def test_the_file_that_holds_the_pixels_is_not_replaced(run, way):
    plain_hdf5("data.h5")
    refer("middle.h5", way, "data.h5")
    refer("master.h5", "link", "middle.h5")
    for source in ("middle.h5:data", "master.h5"):
        assert_refused(run, f"denoise m.json {source} -o data.h5", "data.h5, which")
    assert_refused(run, "learn master.h5 --add-noise 0.1 -o data.h5", "data.h5")
    with pytest.raises(ValueError, match="which middle.h5 needs"):
        transform_file("middle.h5", "data.h5", lambda image, *_: image, overwrite=True)


def test_learn_spares_the_inside_of_a_store(run):
    ome_store("a.zarr")
    assert_refused(run, "learn a.zarr --add-noise 0.1 -o a.zarr/.zattrs", "within an input")


def test_the_other_files_of_an_ome_set_are_not_replaced(run):
    tifffile.imwrite("b.ome.tif", NOISY)
    description = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><BinaryOnly MetadataFile="b.ome.tif"/></OME>'
    )
    tifffile.imwrite("a.tif", NOISY, description=description, metadata=None)
    assert_refused(run, "denoise m.json a.tif -o b.ome.tif", "which a.tif needs")


@pytest.mark.parametrize("own", ["analysis/raw.tif", "notes.txt", "0/notes.txt", "1/.zarray", "README"])
def test_a_users_files_in_a_store_are_not_deleted(run, own):
    ome_store("a.zarr")
    Path("a.zarr/README").write_text("the input's")
    Path("a.zarr/0/gain.txt").write_text("4")
    assert run("denoise m.json a.zarr -o project.zarr")[0] == 0 and Path("project.zarr/0/gain.txt").exists()
    assert run("denoise m.json a.zarr -o project.zarr/ --overwrite --dtype float32")[0] == 0
    Path("project.zarr", own).parent.mkdir(exist_ok=True)
    Path("project.zarr", own).write_text("mine")
    assert_refused(
        run,
        "denoise m.json a.zarr -o project.zarr/",
        f"would delete {own.removesuffix('/raw.tif').removesuffix('/.zarray')}",
    )


def test_links_between_inputs_and_outputs(run):
    for folder in ("in", "out", "raw"):
        Path(folder).mkdir()
    np.save("raw/a.npy", NOISY)
    Path("out/a.npy").symlink_to("../raw/a.npy")
    Path("in/a.npy").symlink_to("../out/a.npy")
    assert_refused(run, "denoise m.json in -o out", "would replace")
    ome_store("a.zarr")
    ome_store("out/a.zarr")
    Path("a.zarr/0/0.0").unlink()
    Path("a.zarr/0/0.0").symlink_to("../../out/a.zarr/0/0.0")
    assert_refused(run, "denoise m.json a.zarr -o out", "which a.zarr needs")


def test_another_name_for_an_input_is_known_by_its_inode(run):
    "That is what a name in another letter case is, on a disk that ignores the case."
    Path("Noisy").mkdir()
    os.link("noisy/scan3.png", "Noisy/scan3.png")
    assert_refused(run, "denoise m.json noisy -o Noisy", "would replace the input")


def test_two_results_whose_names_differ_only_in_case(run, monkeypatch):
    Path("noisy/scan0.png").rename("noisy/Scan1.png")
    assert run("denoise m.json noisy -o out")[0] == 0
    monkeypatch.setattr("dynsamp.commands.paths.ignores_case", lambda target: True)
    assert_refused(run, "denoise m.json noisy -o out", "would both be written")


@pytest.mark.parametrize("level", ["../b.zarr/0", "{}/b.zarr/0", "..\\b.zarr\\0", "C:\\b.zarr", "C:0", "\\\\host\\b"])
def test_a_level_cannot_lead_outside_the_store(run, level):
    ome_store("b.zarr")
    ome_store("a.zarr", level.format(Path.cwd()))
    assert_refused(run, "denoise m.json a.zarr -o o.zarr", "lies outside")


def test_a_model_or_a_checkpoint_replaces_no_pipe(run):
    os.mkfifo("pipe")
    Path("link").symlink_to("pipe")
    for name in ("pipe", "link"):
        with pytest.raises(OSError, match="a device or a pipe"):
            ds.Model.load("m.json").save(name)
    assert "a device or a pipe" in run("learn clean noisy --checkpoint pipe")[2] and Path("link").is_fifo()


def test_windows_paths(monkeypatch):
    "Python's own rules for Windows stand in for it."
    with monkeypatch.context() as patch:
        patch.setattr(reading, "Path", type("Path", (PureWindowsPath,), {"expanduser": lambda self: self}))
        patch.setattr(os, "sep", ntpath.sep)
        patch.setattr(os.path, "exists", lambda path: str(path) == "D:\\scan.h5")
        path, variable = reading.with_variable("D:/scan.h5:entry/data")
    assert (str(path), variable) == ("D:\\scan.h5", "entry/data")
    pieces = WorkFolder.of(Path("out"), "run").pieces([Path("m.json")])
    with atomic.atomic_write(pieces / f"{pieces.stem}.json") as draft:
        draft.write_text("{}")
        assert len(str(draft.relative_to(Path("out").absolute()))) < 100


FOLDERS, STEMS = ("in", "out", "in/sub", "raw"), "ab"


def random_tree(rng):
    "Images, stores, links of every kind and a user's own files, with so few names that they often meet."
    for folder in FOLDERS:
        Path(folder).mkdir()
    Path("alias").symlink_to(rng.choice(FOLDERS))
    ds.Model({"gaussian": 1000}, h=1 / 64, data_range=1000).save("m.json")
    made = {"npy": [], "h5": [], "zarr": []}
    for folder in ["raw", *rng.choices(FOLDERS, k=9), "in"]:
        path = Path(folder, f"{rng.choice(STEMS)}.{(ending := rng.choice(list(made)))}")
        if os.path.lexists(path):
            continue
        other = made[ending] and rng.choice(made[ending])
        relative, way = f"{os.path.relpath('.', folder)}/{other}", rng.choice(["own", "symbolic", "inner", "inner"])
        if other and way == "symbolic":
            path.symlink_to(relative)
        elif other and way == "inner" and ending == "h5":
            refer(path, rng.choice(["link", "virtual"]), rng.choice([relative, other.absolute()]))
        elif other and way == "inner" and ending == "npy":
            os.link(other.resolve(), path)
        else:
            {"npy": lambda path: np.save(path, NOISY), "h5": plain_hdf5, "zarr": ome_store}[ending](path)
            if other and way == "inner":
                (path / "0/0.0").unlink()
                (path / "0/0.0").symlink_to(f"../../{relative}/0/0.0")
            if ending == "zarr" and rng.random() < 0.3:
                (path / rng.choice(["notes.txt", "0/notes.txt"])).write_text(f"of {path}")
        made[ending].append(path)
    Path(rng.choice(FOLDERS), "notes.txt").write_text("mine")
    return [path for paths in made.values() for path in paths]


def pixels_of(path):
    "By each format's own library."
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["data"][()].tolist()
    return (np.load(path) if path.suffix == ".npy" else zarr.open_array(path / "0", mode="r")[()]).tolist()


def random_case(seed):
    "Make a tree. Gives a command for it, and a function that checks the tree afterwards."
    rng = random.Random(seed)
    images = random_tree(rng)
    if rng.random() < 0.5:
        given, output = rng.choice(["in", "in", "raw"]), rng.choice([*FOLDERS, "out", "alias", "new"])
        inputs = [path for path in images if path.is_relative_to(given)]
        is_left_out = Path(output).resolve() == Path("in/sub").resolve()
        inputs = [path for path in inputs if not (is_left_out and path.parent.name == "sub")]
        targets = [output / path.relative_to(given) for path in inputs]
    else:
        inputs = [given := rng.choice(images)]
        targets = [
            output := rng.choice(
                [path for path in images if path.suffix == given.suffix] + [Path(f"new{given.suffix}")]
            )
        ]
    overwrite = rng.random() < 0.75
    targets = [target.parent.resolve().relative_to(Path.cwd().resolve()) / target.name for target in targets]
    before, pixels = snapshot(), list(map(pixels_of, inputs))

    def check():
        after = snapshot()
        changed = {path for path in before | after if before.get(path) != after.get(path)}
        assert list(map(pixels_of, inputs)) == pixels, seed
        assert all(any(path.is_relative_to(target) for target in targets) for path in changed), seed
        assert not any(path.name == "notes.txt" or not overwrite for path in changed & before.keys()), seed
        return bool(changed & before.keys())

    return f"denoise m.json {given} -o {output} -q" + " --overwrite" * overwrite, check


def test_random_trees(run):
    outcomes = []
    for seed in range(int(os.environ.get("FUZZ_ROUNDS", 150))):
        Path(f"tree{seed}").mkdir()
        with chdir(f"tree{seed}"):
            line, check = random_case(seed)
            status, _, errors = run(line)
            outcomes.append((status, check(), "needs" in errors))
    assert {(0, True, False), (0, False, False), (1, False, True), (1, False, False)} <= set(outcomes)


KILLED = """
import json, os, signal, sys
from dynsamp.cli import main
import dynsamp as ds, h5py, zarr

def strike(event, arguments):
    global left
    is_writing = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if is_writing or event in ("os.rename", "os.link", "os.remove", "os.mkdir"):
        if (left := left - 1) == 0:
            os.kill(os.getpid(), signal.SIGKILL)

ds.Model({"gaussian": 1000}).denoise([[0.0, 1.0]] * 16, workers=1)
for request in sys.stdin:
    folder, line, left = json.loads(request)
    if not (child := os.fork()):
        os.chdir(folder)
        os.dup2(2, 1)
        sys.addaudithook(strike)
        os._exit(main(line.split()))
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


def test_random_trees_when_the_command_is_killed(run):
    "Each run is killed just before one of its changes to the disk, a later one each time, until one ends by itself."
    kills, pipes = 0, {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([sys.executable, "-c", KILLED], **pipes) as server:
        for seed in range(25):
            Path(f"tree{seed}").mkdir()
            with chdir(f"tree{seed}"):
                (line, check), rng, moment, status = random_case(seed), random.Random(seed), 0, -signal.SIGKILL
                while status == -signal.SIGKILL:
                    moment += rng.randint(1, 7)
                    print(json.dumps([os.getcwd(), line, moment]), file=server.stdin, flush=True)
                    kills += (status := int(server.stdout.readline())) == -signal.SIGKILL
                    check()
                assert status in (0, 1)
    assert kills > 50
