"""HDF5, Zarr, MRC, FITS and the less common formats of one image, against their own libraries and validators."""

import io
import json
import os
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import imagecodecs
import mrcfile
import netpbmfile
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image

import dynsamp as ds
from dynsamp.files.reading import open_image
from dynsamp.files.writing import transform_file


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def volume(rng):
    return 2 * rng.integers(5, 120, size=(6, 20, 24))


def halve(name, **options):
    return transform_file(name, f"out/{name}", lambda image, *layout: image / 2, **options)


@pytest.mark.parametrize("ending", ["bmp", "pgm", "webp", "jp2", "j2k"])
@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_bmp_webp_pnm_and_jpeg_2000(volume, ending, mode):
    if (ending, mode) == ("pgm", "RGBA"):
        mode = "RGB"
    name, pixels = f"a.{ending}", np.uint8(np.moveaxis(volume[: len(mode)], 0, -1).squeeze())
    Image.fromarray(pixels).save(name, **({"lossless": True} if ending == "webp" else {}))
    if (ending, mode) == ("bmp", "RGBA"):
        header = struct.pack("<2sI4xII2i2H6I", b"BM", 122 + pixels.size, 122, 108, 24, 20, 1, 32, 3, 0, 0, 0, 0, 0)
        masks = struct.pack("<4I52x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000)
        Path(name).write_bytes(header + masks + pixels[::-1, :, [2, 1, 0, 3]].tobytes())
    assert np.array_equal(ds.read_image(name), pixels)
    halve(name)
    with Image.open(f"out/{name}") as written, Image.open(name) as old:
        assert (written.format, written.mode) == (old.format, old.mode)
        assert np.array_equal(written.convert(mode), pixels // ([2, 2, 2, 1] if mode == "RGBA" else 2))


def test_single_images_keep_their_depth_and_metadata(volume):
    deep, exif = np.uint16(16 * np.moveaxis(volume[:3], 0, -1)), Image.Exif()
    netpbmfile.imwrite("a.ppm", deep, maxval=4095, comment="gain 4")
    assert halve("a.ppm") == [] and np.array_equal(netpbmfile.imread("out/a.ppm"), deep // 2)
    assert b"gain 4" in Path("out/a.ppm").read_bytes()[:40] and b"4095" in Path("out/a.ppm").read_bytes()[:40]
    box = b"\0\0\0\x10xml <a>1</a>"
    Path("a.jp2").write_bytes(imagecodecs.jpeg2k_encode(deep, bitspersample=12) + box)
    assert halve("a.jp2") == [] and Path("out/a.jp2").read_bytes().endswith(box)
    assert np.array_equal(imagecodecs.jpeg2k_decode(Path("out/a.jp2").read_bytes()), deep // 2)
    exif[274] = 6
    Image.fromarray(np.uint8(volume[0])).save("a.webp", exif=exif, quality=60)
    Image.fromarray(np.uint8(volume[0])).save("a.bmp", dpi=(300, 300))
    assert halve("a.webp") == halve("a.bmp") == [] and ds.read_image("out/a.webp").shape == (24, 20)
    with Image.open("out/a.webp") as webp, Image.open("out/a.bmp") as bmp:
        assert webp.getexif()[274] == 6 and round(bmp.info["dpi"][0]) == 300


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_hdf5(volume, dtype):
    with h5py.File("a.h5", "w") as file:
        data = file.create_dataset("exchange/data", data=volume, dtype=">u2", chunks=(2, 8, 8), compression="gzip")
        data.attrs.update(element_size_um=[2, 0.5, 0.5], units="counts", _FillValue=np.uint16(volume[0, 0, 0]))
        file["exchange/dark"], file["z"], file.attrs["sample"] = volume[:2], np.arange(6), "bone"
        file["z"].make_scale()
        file["nexus/data"] = data  # a second name
        data.dims[0].attach_scale(file["z"])
    assert open_image("a.h5").variable == "exchange/data"
    assert np.array_equal(ds.read_image("a.h5:/exchange/data"), ds.read_image("a.h5/exchange/data"))
    assert open_image("a.h5:exchange/data").parts[0].spacing == (2, 0.5, 0.5)
    assert halve("a.h5", variable="/exchange/data", dtype=dtype) == []
    with h5py.File("out/a.h5") as file:
        data, marker = file["exchange/data"], volume[0, 0, 0]
        expected = np.where(volume == marker, marker, volume // 2)
        assert np.abs(data[()] - expected).max() <= 1 and np.array_equal(data[()] == marker, volume == marker)
        assert (data.dtype, data.chunks, data.compression) == (dtype or ">u2", (2, 8, 8), "gzip")
        assert data.attrs["units"] == "counts" and file.attrs["sample"] == "bone" and data.dims[0][0] == file["z"]
        assert np.array_equal(file["exchange/dark"], volume[:2]) and file["nexus/data"] == data


@pytest.mark.parametrize("way", ["link", "virtual", "external", "group"])
def test_hdf5_never_writes_through_to_another_file(volume, way):
    with h5py.File("frames.h5", "w") as file:
        file["data"] = volume
    volume.tofile("frames.raw")
    with h5py.File("a.h5", "w") as file:
        if way == "virtual":
            layout = h5py.VirtualLayout(volume.shape, volume.dtype)
            layout[:] = h5py.VirtualSource(os.path.abspath("frames.h5"), "data", volume.shape)
            file.create_virtual_dataset("entry/data", layout)
        elif way == "external":
            file.create_dataset("entry/data", volume.shape, volume.dtype, external=os.path.abspath("frames.raw"))
        else:
            name, target = ("entry/data", "data") if way == "link" else ("entry", "/")
            file[name] = h5py.ExternalLink(os.path.abspath("frames.h5"), target)
    before = Path("frames.h5").read_bytes(), Path("frames.raw").read_bytes()
    if way == "group":
        with pytest.raises(ValueError, match="denoise .*frames.h5"):
            halve("a.h5", variable="entry/data")
    else:
        assert "other files" in halve("a.h5", variable="entry/data")[0]
        with h5py.File("out/a.h5") as file:
            assert np.array_equal(file["entry/data"], volume // 2)
    assert (Path("frames.h5").read_bytes(), Path("frames.raw").read_bytes()) == before


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_ome_zarr(volume, version, dtype):
    validator = pytest.importorskip("ome_zarr_models")
    pixels, group = np.uint16([volume, 2 * volume]), zarr.create_group("a.zarr", zarr_format=version)
    axes = [{"name": "c", "type": "channel"}, *({"name": n, "type": "space", "unit": "nanometer"} for n in "zyx")]
    datasets = []
    for level, step in enumerate((1, 2)):
        options = {"dimension_names": "czyx", "shards": (1, 4, 16, 16)} if version == 3 else {}
        group.create_array(str(level), data=pixels[..., ::step, ::step], chunks=(1, 2, 8, 8), **options)
        scale = {"type": "scale", "scale": [1, 2000, 500 * step, 500 * step]}
        datasets.append({"path": str(level), "coordinateTransformations": [scale]})
    image = {"axes": axes, "datasets": datasets, "name": "cells"}
    ome = (
        {"multiscales": [image | {"version": "0.4"}]}
        if version == 2
        else {"ome": {"version": "0.5", "multiscales": [image]}}
    )
    group.attrs.update(ome)
    group.create_array("tables/areas", data=np.arange(5))
    if version == 2:
        zarr.consolidate_metadata("a.zarr")
    (part,) = open_image("a.zarr").parts
    assert (part.axes, part.spacing, part.unit) == ("CZYX", (2, 0.5, 0.5), "µm")
    assert np.array_equal(ds.read_image("a.zarr"), pixels) and "pyramid" in halve("a.zarr", dtype=dtype)[0]
    written = zarr.open_group("out/a.zarr", mode="r")
    assert type(validator.open_ome_zarr(written)).__name__ == "Image" and dict(written.attrs) == ome
    assert np.array_equal(written["0"], pixels // 2) and np.array_equal(written["tables/areas"], np.arange(5))
    means = (pixels // 2).reshape(2, 6, 10, 2, 12, 2).mean(axis=(3, 5))
    assert np.array_equal(written["1"], means if dtype else means.round())
    for key in ("chunks", "shards", "compressors", "dtype"):
        assert getattr(written["0"], key) == (dtype if dtype and key == "dtype" else getattr(group["0"], key))


@pytest.mark.parametrize("version", [2, 3])
def test_the_missing_values_of_xarray(volume, version):
    pixels = np.float32(np.where(volume < 50, -9999, volume))
    attributes = {"_ARRAY_DIMENSIONS": ["time", "y", "x"]} if version == 2 else {"_FillValue": "AAAAAICHw8A="}
    fill = -9999 if version == 2 else np.nan
    zarr.create_array("a.zarr", name="rain", data=pixels, fill_value=fill, attributes=attributes, zarr_format=version)
    halve("a.zarr")
    assert np.array_equal(zarr.open_array("out/a.zarr/rain"), np.where(volume < 50, -9999, volume / 2))


def test_zarr_is_replaced_only_when_asked_and_never_unpickled(volume):
    zarr.create_array("a.zarr", data=volume, zarr_format=2)
    halve("a.zarr")
    with pytest.raises(FileExistsError):
        halve("a.zarr")
    transform_file("a.zarr", "out/a.zarr", lambda image, *layout: image + 1, overwrite=True)
    assert np.array_equal(zarr.open_array("out/a.zarr"), volume + 1) and os.listdir("out") == ["a.zarr"]
    Path("mine.zarr").mkdir()
    with pytest.raises(IsADirectoryError):
        transform_file("a.zarr", "mine.zarr", lambda image, *layout: image, overwrite=True)
    zarr.create_array("results.zarr", name="other", data=volume)
    with pytest.raises(ValueError, match="would delete other"):
        transform_file("a.zarr", "results.zarr", lambda image, *layout: image, overwrite=True)
    settings = json.loads(Path("a.zarr/.zarray").read_text())
    Path("a.zarr/.zarray").write_text(json.dumps(settings | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(ValueError, match="pickle"):
        ds.read_image("a.zarr")


@pytest.mark.parametrize("name", ["a.mrc", "a.map.gz"])
@pytest.mark.parametrize("stored, dtype", [("i1", None), ("i2", None), (">f4", None), ("u2", "float32")])
def test_mrc(volume, name, stored, dtype):
    pixels = (volume // 4 * 2).astype(stored)
    with mrcfile.new(name, pixels, compression="gzip" if name.endswith("gz") else None) as file:
        file.voxel_size, file.header.origin.x = (4, 5, 8), 12
        file.set_extended_header(np.arange(8, dtype=np.int32))
        file.header.exttyp = b"SERI"
    assert np.array_equal(ds.read_image(name), mrcfile.read(name)) and halve(name, dtype=dtype) == []
    assert open_image(name).parts[0].spacing == pytest.approx((8e-4, 5e-4, 4e-4), rel=1e-6)
    assert mrcfile.validate(f"out/{name}", report := io.StringIO()), report.getvalue()
    with mrcfile.open(f"out/{name}") as file:
        assert np.array_equal(file.data, pixels // 2) and file.data.dtype == (dtype or stored)
        assert file.voxel_size.item() == (4, 5, 8) and file.header.origin.x == 12 and file.header.nsymbt == 32


def test_the_unsigned_bytes_of_imod(volume):
    mrcfile.write("a.rec", np.uint8(volume).view(np.int8))
    with open("a.rec", "rb+") as file:
        file.seek(152)
        file.write(np.int32([1146047817, 0]).tobytes())
    assert halve("a.rec") == [] and np.array_equal(ds.read_image("out/a.rec"), volume // 2)


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.fits.fz"])
@pytest.mark.parametrize("stored, dtype", [("u2", None), ("f4", None), ("scaled", None), ("scaled", "float32")])
def test_fits(volume, name, stored, dtype):
    kind = fits.CompImageHDU if name.endswith("fz") else fits.ImageHDU
    image = kind(volume.astype("i2" if stored == "scaled" else stored), name="SCI")
    image.header.update(
        CRVAL1=83.6, **({"BSCALE": 0.5, "BZERO": 10, "BLANK": volume[0, 0, 0]} if stored == "scaled" else {})
    )
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])])
    fits.HDUList([fits.PrimaryHDU(), image, fits.ImageHDU(volume, name="ERR"), table]).writeto(name, checksum=True)
    before = fits.getdata(name, "SCI")
    np.testing.assert_array_equal(np.ma.filled(ds.read_image(name).astype(float), np.nan), before)
    halve(name, dtype=dtype)
    with fits.open(f"out/{name}", checksum=True) as units:
        units.verify("exception")
        assert units["SCI"].header["CRVAL1"] == 83.6 and units[3].data["flux"] == 1.5
        np.testing.assert_allclose(units["SCI"].data, before / 2, atol=0.76 if stored == "scaled" and not dtype else 0)
        assert np.array_equal(units["ERR"].data, volume) and np.array_equal(ds.read_image(f"{name}:ERR"), volume)


@pytest.mark.parametrize(
    "name, words",
    [
        ("a.czi", "Zeiss.*bfconvert"),
        ("a.ND2", "Nikon.*bfconvert"),
        ("a.lif", "Leica.*bfconvert"),
        ("a.CR2", "raw.*dcraw"),
    ],
)
def test_formats_that_are_only_recognised(name, words):
    Path(name).write_bytes(b"II*\0" + bytes(200))
    with pytest.raises(ValueError, match=words):
        ds.read_image(name)


def test_a_format_is_added_by_its_module_alone():
    "The module is that of the reference page, under an extension that is otherwise only recognised."
    page = json.loads((Path(__file__).parents[2] / "nbs/reference/06_adding_a_format.ipynb").read_text())
    module = "\n".join(["".join(cell["source"]) for cell in page["cells"] if cell["cell_type"] == "code"][:2])
    shutil.copytree(Path(ds.__file__).parent, "dynsamp", ignore=shutil.ignore_patterns("__pycache__"))
    Path("dynsamp/files/formats/tiny.py").write_text(module.replace('".tiny"', '".nrrd"'))
    Path("scans").mkdir()
    Path("scans/a.nrrd").write_bytes(struct.pack("<4s3Hf4H", b"TINY", 1, 2, 2, 0.5, 2, 4, 6, 8))
    program = """
import dynsamp as ds
from dynsamp.files.folders import KNOWN, listing_of
assert "Tiny" in KNOWN and listing_of("scans", "input").images() == ["a.nrrd"]
assert ds.read_image("scans/a.nrrd").tolist() == [[[1, 2], [3, 4]]]
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_work_on_pages_of_many_sizes_is_in_proportion_to_their_number(monkeypatch):
    counts, start = [], tifffile.TiffPage.__init__
    for number in (70, 280):
        with tifffile.TiffWriter(f"{number}.tif") as writer:
            for k in range(number):
                writer.write(
                    np.full((5 + k % 20, 5 + k // 20), 2 * (k % 100), np.uint8), metadata=None, compression="zlib"
                )
        with monkeypatch.context() as patch:
            parsed = []
            patch.setattr(tifffile.TiffPage, "__init__", lambda *a, log=parsed, **k: log.append(start(*a, **k)))
            halve(f"{number}.tif")
        counts.append(len(parsed))
        with tifffile.TiffFile(f"out/{number}.tif") as tiff:
            assert [page.asarray().max() for page in tiff.pages] == [k % 100 for k in range(number)]
    assert counts[1] < 4.2 * counts[0]
