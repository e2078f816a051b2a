"""Damaged models, checkpoints, names and metadata give a result or a message: never a traceback or a hang."""

import faulthandler
import gzip
import json
import os
import random
import re
import warnings
from contextlib import suppress
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image
from pydicom.examples import get_path

import dynsamp as ds

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 60))
ODD = [None, True, "", "1", "x", [], {}, [[]], [1, "a"], [[1], [2, 3]], {"a": None}, 0, -1, 3, 1.5, 10**400, -(10**400)]
ODD += [
    1e300,
    1e-300,
    5e-324,
    1e29,
    1e-29,
    1e11,
    1e-11,
    float("nan"),
    float("inf"),
    [1e300, -1e300],
    [1e-9, 1],
    [1, 1, 1],
]
ODD_TEXT = ["", "0", "-1", "1e400", "nan", "99999999999", "9" * 400, "1.5", "x", "µ", "XYZ", "XYZZZ", "1e-320", "../a"]


@pytest.fixture(autouse=True)
def no_hang():
    faulthandler.dump_traceback_later(10 * ROUNDS, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def mutated(value, rng):
    "A copy of some JSON with one thing in it replaced or removed."
    if not isinstance(value, dict | list) or not value or rng.random() < 0.04:
        return rng.choice(ODD)
    copy, key = value.copy(), rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    copy[key] = mutated(value[key], rng)
    if rng.random() < 0.05:
        del copy[key]
    return copy


def garbled(data, rng):
    start = rng.randrange(len(data))
    return data[:start] + rng.choice([b"", rng.randbytes(3) + data[start + 3 :], data[start + 9 :], b"[" * 5000])


def survives(run, line):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        status, output, errors = run(line)
    assert status in (0, 1, 3) and (status != 1 or "dynsamp: error: " in errors)
    assert (output + errors).replace("\n", "").isprintable()
    return status


@pytest.mark.parametrize(
    "change, words",
    [
        ({"h": 1e300}, "h must lie between"),
        ({"weights": {"gaussian": 10**400}}, "must be zero or more and finite"),
        ({"version": "1"}, '"version" must be a number'),
    ],
)
def test_the_message_names_the_key(run, change, words):
    ds.Model({"gaussian": 1200}).save("m.json")
    Path("m.json").write_text(json.dumps(json.loads(Path("m.json").read_text()) | change))
    status, _, errors = run("denoise m.json noisy -o out")
    assert status == 1 and words in errors and errors.count("\n") == 1


@pytest.mark.parametrize("prior", ["tv", "filters"])
def test_models(run, prior):
    run(f"learn clean noisy -o good.json --max-iterations 1 --follow-noise --prior {prior}")
    good, rng, statuses = Path("good.json").read_bytes(), random.Random(0), set()
    content = json.loads(good) | {"axes": "ZYX"}
    np.save("a.npy", ds.read_image("noisy/scan0.png")[:16, :18])
    for _ in range(3 * ROUNDS if prior == "tv" else ROUNDS):
        text = garbled(good, rng) if rng.random() < 0.15 else json.dumps(mutated(content, rng)).encode()
        Path("m.json").write_bytes(text)
        statuses.add(survives(run, "denoise m.json a.npy -o out -q --overwrite"))
    assert 1 in statuses


def test_checkpoints(run):
    for name in ("clean", "noisy"):
        np.save(f"{name}.npy", [ds.read_image(f"{name}/scan{k}.png")[:14, :14] for k in range(2)])
    line = "learn clean.npy noisy.npy -q --checkpoint run.jsonl --max-iterations 6"
    run(line)
    good, rng, statuses = Path("run.jsonl").read_bytes(), random.Random(0), set()
    for _ in range(ROUNDS):
        lines = [json.dumps(entry) for entry in map(json.loads, good.splitlines())]
        place = rng.randrange(len(lines))
        lines[place] = json.dumps(mutated(json.loads(lines[place]), rng))
        Path("run.jsonl").write_bytes(garbled(good, rng) if rng.random() < 0.3 else "\n".join(lines).encode())
        statuses.add(survives(run, line))
    assert {0, 1} <= statuses


def test_names(run):
    rng, image = random.Random(0), ds.read_image("noisy/scan0.png")[:8, :8]
    pieces = [
        "gt",
        "noisy",
        "_",
        ".",
        "1",
        "007",
        "9" * 60,
        "é",
        "e\u0301",
        "İ",
        "ß",
        "²",
        "\n",
        "\x1b[0m",
        "\udcff",
        "*",
        "{}",
        "%s",
    ]
    ds.Model({"gaussian": 100}, data_range=255).save("m.json")
    for number in range(ROUNDS // 2):
        names = ["".join(rng.choices(pieces, k=rng.randint(1, 3))) + rng.choice([".npy", ".NPY"]) for _ in range(3)]
        for side, pixels in (("a", image // 2 * 2), ("b", image)):
            Path(f"{side}{number}").mkdir()
            for name in names[: rng.choice([2, 3, 3])]:
                with Path(f"{side}{number}", name).open("wb") as file:
                    np.save(file, pixels)
        survives(run, f"learn a{number} b{number} --max-iterations 1")
        survives(run, f"denoise m.json b{number} -o out{number} --axes {''.join(rng.choices('YXyxZCS?', k=2))}")
        survives(run, f"denoise m.json b{number} -o out{number} --overwrite")


@pytest.fixture
def flat_and_deep(run):
    "A function that denoises a file slice by slice and as a volume."
    for dimensions in (2, 3):
        ds.Model({"gaussian": 1000}, data_range=255, dimensions=dimensions).save(f"{dimensions}.json")
    return lambda name: {survives(run, f"denoise {d}.json {name} -o out -q --overwrite --tol 0.01") for d in (2, 3)}


@pytest.mark.parametrize("flavour", ["ome", "imagej"])
def test_tiff_descriptions(flat_and_deep, flavour):
    rng, statuses = random.Random(0), set()
    metadata = {"axes": "ZYX", "PhysicalSizeZ": 2, "PhysicalSizeY": 1, "PhysicalSizeX": 1, "PhysicalSizeXUnit": "nm"}
    if flavour == "imagej":
        metadata = {"axes": "ZYX", "spacing": 2, "unit": "um", "zunit": "nm", "cf": 0, "c0": -3, "c1": 2}
    for _ in range(ROUNDS):
        options = {
            flavour: True,
            "compression": rng.choice([None, "zlib"]),
            "extratags": [(42113, "s", 0, rng.choice(ODD_TEXT[:9]))],
        }
        tifffile.imwrite("a.tif", np.arange(210, dtype=np.uint16).reshape(5, 6, 7), metadata=metadata, **options)
        text = tifffile.tiffcomment("a.tif")
        value = rng.choice(list(re.finditer(r'(?<==")[^"]*' if flavour == "ome" else "(?<==).*", text)))
        tifffile.tiffcomment("a.tif", (text[: value.start()] + rng.choice(ODD_TEXT) + text[value.end() :]).encode())
        statuses |= flat_and_deep("a.tif")
    assert 0 in statuses


def test_dicom_attributes(flat_and_deep):
    rng, statuses = random.Random(0), set()
    keywords = ["NumberOfFrames", "PixelSpacing", "ImageOrientationPatient", "ImagePositionPatient", "DoseGridScaling"]
    keywords += ["GridFrameOffsetVector", "RescaleSlope", "SliceThickness", "SeriesDescription", "SeriesInstanceUID"]
    keywords += ["ImageType", "SOPClassUID", "PhotometricInterpretation", "LossyImageCompression", "InstanceNumber"]
    for _ in range(ROUNDS):
        dataset, tag = pydicom.dcmread(get_path("rt_dose")), pydicom.tag.Tag(rng.choice(keywords))
        text = "\\".join(rng.choices(ODD_TEXT, k=rng.choice([1, 1, 2, 3, 6, 15]))).encode()
        text += b" " * (len(text) % 2)
        dataset[tag] = pydicom.dataelem.RawDataElement(tag, None, len(text), text, 0, True, True)
        dataset.save_as("a.dcm")
        statuses |= flat_and_deep("a.dcm")
    assert {0, 1} <= statuses


def test_nifti_headers(flat_and_deep, run):
    rng, statuses = random.Random(0), set()
    nibabel.Nifti1Image(np.arange(210, dtype=np.int16).reshape(6, 7, 5), np.eye(4)).to_filename("good.nii")
    for _ in range(ROUNDS):
        data = bytearray(Path("good.nii").read_bytes())
        start = rng.choice([*range(40, 124, 4), *range(252, 328, 4)])
        data[start : start + 4] = rng.choice(
            [rng.randbytes(4), np.float32(rng.choice([0, np.nan, np.inf, -1, 1e38])).tobytes()]
        )
        Path("a.nii").write_bytes(data)
        statuses |= flat_and_deep("a.nii") | {survives(run, "learn good.nii a.nii --volume -q --max-iterations 1")}
    assert {0, 1} <= statuses


@pytest.mark.parametrize("ending", ["bmp", "pgm", "webp", "jp2", "mrc", "fits", "zarr"])
def test_other_headers(flat_and_deep, ending):
    rng, statuses, volume = random.Random(0), set(), np.arange(210, dtype=np.int16).reshape(5, 6, 7)
    path = header = Path(f"a.{ending}")
    if ending == "zarr":
        zarr.create_array(path, data=volume, dimension_names="zyx")
        header = path / "zarr.json"
    elif ending in ("mrc", "fits"):
        (mrcfile.write if ending == "mrc" else fits.writeto)(path, volume)
    else:
        Image.fromarray(np.uint8(volume[0])).save(path)
    good = header.read_bytes()
    for _ in range(ROUNDS // 3):
        start = rng.randrange(min(len(good), 480 if ending == "fits" else 220))
        changed = good[:start] + bytes([rng.choice([0, 255, 57, rng.randrange(256)])]) + good[start + 1 :]
        if ending == "zarr":
            changed = json.dumps(mutated(json.loads(good), rng)).encode()
        header.write_bytes(garbled(good, rng) if rng.random() < 0.2 else changed)
        statuses |= flat_and_deep(path)
    assert 1 in statuses


ODD_NUMBERS = ["0", "-1", "-2880", "1", "2", "3", "999", "1000", "99999999999", "9" * 20, "1.5", "1D9", "T", "'x'", ""]


@pytest.mark.parametrize("ending", ["fits", "fits.gz"])
def test_fits_cards(flat_and_deep, ending):
    rng, statuses, volume = random.Random(0), set(), np.arange(210, dtype=np.uint16).reshape(5, 6, 7)
    cards = fits.Header({"BAYERPAT": "RGGB", "XBAYROFF": 1, "BLANK": 3})
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])])
    fits.HDUList([fits.PrimaryHDU(volume, cards), table, fits.CompImageHDU(volume), fits.ImageHDU(volume)]).writeto(
        "good"
    )
    good = Path("good").read_bytes()
    starts = [start + 10 for start in range(0, len(good), 80) if good[start + 8 : start + 10] == b"= "]
    for _ in range(ROUNDS):
        start = rng.choice(starts)
        content = good[:start] + rng.choice(ODD_NUMBERS).rjust(20).encode() + good[start + 20 :]
        Path(f"a.{ending}").write_bytes(gzip.compress(content) if ending.endswith("gz") else content)
        statuses |= flat_and_deep(f"a.{ending}")
    assert {0, 1} <= statuses


def test_mrc_fields(flat_and_deep):
    rng, statuses = random.Random(0), set()
    mrcfile.write("good.mrc", np.arange(210, dtype=np.int16).reshape(5, 6, 7), voxel_size=2)
    for _ in range(ROUNDS):
        words = np.fromfile("good.mrc", np.int32)
        words[rng.choice([0, 1, 2, 3, 7, 10, 16, 22, 23, 53])] = rng.choice([0, -1, 1, 4, 12, 401, 2**24, 2**31 - 1])
        words.tofile("a.mrc")
        statuses |= flat_and_deep("a.mrc")
    assert {0, 1} <= statuses


@pytest.mark.parametrize("kind", ["ome", "ome 0.6", "cf", "hdf5"])
def test_attributes(run, kind):
    rng, statuses, volume = random.Random(0), set(), np.arange(210, dtype=np.int16).reshape(5, 6, 7)
    ds.Model({"gaussian": 1000}, data_range=255).save("m.json")
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    steps = [{"type": "scale", "scale": [2, 1, 1], "output": {"name": "p"}}]
    image = {"axes": axes} if kind == "ome" else {"coordinateSystems": [{"name": "p", "axes": axes}]}
    good = {"multiscales": [image | {"datasets": [{"path": k, "coordinateTransformations": steps} for k in "01"]}]}
    if not kind.startswith("ome"):
        good = {"scale_factor": 0.5, "add_offset": 3, "missing_value": [1, 2], "_FillValue": 7, "_Unsigned": "true"}
        good |= {"coordinates": "a b", "axes": "z:y:x", "element_size_um": [2, 1, 1], "valid_range": [0, 300]}
    for number in range(ROUNDS):
        attributes, name = mutated(good, rng), "a.h5" if kind == "hdf5" else "a.zarr"
        with h5py.File("a.h5", "w") as file:
            group = file if kind == "hdf5" else zarr.create_group(name, overwrite=True)
            create = file.create_dataset if kind == "hdf5" else group.create_array
            holder = create("0", data=volume)
            if kind.startswith("ome"):
                holder, _ = group, create("1", data=volume[:, ::2, ::2])
            with suppress(TypeError, ValueError, OverflowError):  # not every value can be stored
                holder.attrs.update(attributes)
        statuses.add(survives(run, f"denoise m.json {name} -o out{number} -q {rng.choice(['', '--dtype float32'])}"))
    assert 0 in statuses


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.npy", "a.npz"])
def test_any_byte_of_a_small_file(flat_and_deep, name):
    rng, statuses, pixels = random.Random(0), set(), np.arange(42, dtype=np.uint8).reshape(6, 7)
    np.save("a.npy", pixels)
    np.savez("a.npz", image=pixels, axes="YX")
    Image.fromarray(pixels).save("a.png", dpi=(72, 72))
    Image.fromarray(pixels).save("a.jpg", extra=b"\xff\xec\0\6mine")
    good = Path(name).read_bytes()
    for _ in range(ROUNDS // 2):
        Path(name).write_bytes(garbled(good, rng))
        statuses |= flat_and_deep(name)
    assert 1 in statuses
