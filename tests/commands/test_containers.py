"""Files that hold more than an image: only the images change, and the result opens where the input did."""

import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image, IptcImagePlugin, PngImagePlugin

import dynsamp as ds

CLEAN = 400 + 300 * (np.hypot(*np.indices((32, 32)) - 15.5) < 9)
NOISY = np.uint16(np.random.default_rng(0).normal(CLEAN, 30, (4, 32, 32)).round())
LABELS = np.uint16(np.kron([[1, 2], [7, 40]], np.ones((16, 16))))


@pytest.fixture(autouse=True)
def model(run):
    ds.Model({"gaussian": 1000}, h=1 / 64, data_range=1000).save("m.json")


def is_denoised(image):
    return np.sqrt(np.mean((np.asarray(image, float) - CLEAN) ** 2)) < 15


def ome_image(group, pixels, levels=1, **more):
    datasets = []
    for k in range(levels):
        group.create_array(str(k), data=pixels[:: 2**k, :: 2**k])
        datasets.append({"path": str(k), "coordinateTransformations": [{"type": "scale", "scale": [2**k] * 2}]})
    axes = [{"name": name, "type": "space"} for name in "yx"]
    group.attrs.update(multiscales=[{"version": "0.4", "axes": axes, "datasets": datasets}], **more)


def virtual(path, sources, frames):
    layout = h5py.VirtualLayout((frames, 32, 32), "u2")
    for where, name in sources:
        layout[where] = h5py.VirtualSource(name, "data", (2, 32, 32))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_every_image_extension_of_a_mosaic(run, kind):
    chips = [kind(NOISY[k], name=f"CCD{k}") for k in range(3)]
    others = [kind(NOISY[3], name="CCD1.WEIGHT"), kind(LABELS, name="DQ"), kind(NOISY[3], name="EXTRA")]
    others[2].header["HDUCLAS2"] = "ERROR"
    fits.HDUList([fits.PrimaryHDU(), *chips, *others]).writeto("a.fits")
    status, output, _ = run("denoise m.json a.fits -o out/")
    assert status == 0 and "took CCD0, CCD1, CCD2, and not CCD1.WEIGHT, DQ, EXTRA" in output
    assert all(is_denoised(fits.getdata("out/a.fits", k)) for k in (1, 2, 3))
    assert all(np.array_equal(fits.getdata("out/a.fits", k), fits.getdata("a.fits", k)) for k in (4, 5, 6))
    with pytest.raises(ValueError, match="several images"):
        ds.read_image("a.fits")


def test_a_bayer_mosaic_in_fits_is_denoised_as_one_in_tiff(run):
    mosaic = np.uint16(NOISY[0] + np.tile([[0, 150], [150, 300]], (16, 16)))
    fits.writeto("a.fits", mosaic, fits.Header({"BAYERPAT": "RGGB"}))
    fits.writeto("colour.fits", NOISY[:3], fits.Header({"BAYERPAT": "RGGB"}))
    tifffile.imwrite("a.tif", mosaic, extratags=[(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))])
    assert run("denoise m.json a.fits a.tif colour.fits -o out")[0] == 0
    written = fits.getdata("out/a.fits").astype(int)
    assert np.array_equal(written, tifffile.imread("out/a.tif")) and is_denoised(fits.getdata("out/colour.fits"))
    assert np.mean(written[1::2, 1::2] - written[::2, ::2]) == pytest.approx(300, rel=0.03)


@pytest.mark.parametrize("dtype", ["u2", "u4", "u8"])
def test_unsigned_integers_in_fits(run, dtype):
    fits.writeto("a.fits", NOISY[0].astype(dtype))
    assert run("denoise m.json a.fits -o o.fits")[0] == 0
    assert is_denoised(written := fits.getdata("o.fits")) and written.dtype == dtype


@pytest.fixture
def master():
    with h5py.File("master.h5", "w") as file:
        file["entry/instrument/detector/detectorSpecific/flatfield"] = np.float32(NOISY[0] / 500)
        file.create_group("entry/data").attrs["NX_class"] = "NXdata"
        for k in range(2):
            with h5py.File(f"data_{k}.h5", "w") as frames:
                frames["entry/data/data"] = NOISY[2 * k : 2 * k + 2]
            file[f"entry/data/data_{k}"] = h5py.ExternalLink(f"data_{k}.h5", "/entry/data/data")


def test_the_frames_behind_external_links(run, master):
    status, output, _ = run("denoise m.json master.h5 -o out/")
    assert status == 0 and "took entry/data/data_0, entry/data/data_1, and not" in output
    with h5py.File("out/master.h5") as file:
        assert is_denoised(file["entry/data/data_0"]) and is_denoised(file["entry/data/data_1"])
        assert np.array_equal(file["entry/instrument/detector/detectorSpecific/flatfield"], np.float32(NOISY[0] / 500))


def test_a_flat_field_is_not_taken_in_place_of_absent_frames(run, master):
    os.remove("data_1.h5")
    assert "data_1.h5" in run("denoise m.json master.h5 -o some/")[2]
    os.remove("data_0.h5")
    status, _, errors = run("denoise m.json master.h5 -o out/")
    assert status == 1 and "entry/data/data_0 in data_0.h5" in errors and not Path("out/master.h5").exists()


def test_the_signal_of_nexus_decides_among_images(run):
    with h5py.File("a.nxs", "w") as file:
        file["entry/camera/view"], file["entry/detector/counts"] = NOISY[:2]
        file["entry/plot/counts"] = h5py.SoftLink("/entry/detector/counts")
        file["entry/plot"].attrs.update(NX_class=np.bytes_("NXdata"), signal=np.array([b"counts"]))
    assert run("denoise m.json a.nxs -o out")[0] == 0
    with h5py.File("out/a.nxs") as file:
        assert is_denoised(file["entry/plot/counts"]) and np.array_equal(file["entry/camera/view"], NOISY[0])


@pytest.mark.parametrize("name", ["a.hspy", "a.nc", "a.nxs"])
def test_hdf5_under_other_endings(run, name):
    with h5py.File(f"noisy/{name}", "w") as file:
        file["Experiments/a/data"], file["Experiments/a/original_metadata/thumbnail"] = NOISY[:2]
    assert run("denoise m.json noisy -o out")[0] == 0 and is_denoised(ds.read_image(f"out/{name}"))


def test_a_plugins_compression_is_kept_or_named(run):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=NOISY[0], **hdf5plugin.Bitshuffle())
    assert run("denoise m.json a.h5 -o same.h5 -q")[2] == ""
    assert "bitshuffle was replaced by gzip" in run("denoise m.json a.h5 -o floats.h5 --dtype float32")[2]
    with h5py.File("same.h5") as same, h5py.File("floats.h5") as floats:
        assert same["data"].id.get_create_plist().get_filter(0)[0] == 32008 and floats["data"].compression == "gzip"
        assert is_denoised(same["data"]) and is_denoised(floats["data"])


def test_a_virtual_source_that_needs_a_plugin(run):
    with h5py.File("part.h5", "w") as file:
        file.create_dataset("data", data=NOISY[:2], **hdf5plugin.Bitshuffle())
    virtual("v.h5", [(slice(0, 2), "part.h5")], 2)
    # In a process that has not imported the plugins
    subprocess.run([sys.executable, "-m", "dynsamp.cli", *["denoise", "m.json", "v.h5", "-o", "out"]], check=True)
    assert is_denoised(ds.read_image("out/v.h5"))


def test_an_absent_virtual_source_is_named_and_a_gap_is_missing(run):
    with h5py.File("part.h5", "w") as file:
        file["data"] = NOISY[:2]
    virtual("v.h5", [(slice(0, 2), "part.h5"), (slice(2, 4), "gone.h5")], 4)
    status, _, errors = run("denoise m.json v.h5 -o out")
    assert status == 1 and "gone.h5" in errors and "damaged" not in errors
    virtual("v.h5", [(slice(0, 4, 2), "part.h5")], 4)
    assert ds.read_image("v.h5").mask.mean(axis=(1, 2)).tolist() == [0, 1, 0, 1]


def test_a_link_that_will_dangle_gets_a_note(run):
    with h5py.File("a.h5", "w") as file, h5py.File("flat.h5", "w") as flat:
        file["data"], flat["data"], file["flat"] = *NOISY[:2], h5py.ExternalLink("flat.h5", "data")
    status, _, errors = run("denoise m.json a.h5 -o out")
    assert status == 0 and "still refers to flat.h5" in errors and is_denoised(ds.read_image("out/a.h5"))


def test_labels_beside_ome_images_are_copied(run):
    store = zarr.create_group("s.zarr", zarr_format=2)
    ome_image(store.create_group("images/dapi"), NOISY[0])
    ome_image(store.create_group("objects/cells"), LABELS, levels=2, **{"image-label": {"version": "0.4"}})
    status, output, _ = run("denoise m.json s.zarr -o o.zarr")
    written = zarr.open_group("o.zarr")
    assert status == 0 and "took images/dapi, and not objects/cells" in output and is_denoised(written["images/dapi/0"])
    assert np.array_equal(written["objects/cells/0"], LABELS)


@pytest.mark.parametrize("name", ["a.zarr", "a.h5", "a.npz", "a.nii"])
def test_a_file_of_labels_alone_is_copied_and_can_be_read(run, name):
    ome_image(zarr.create_group("a.zarr", zarr_format=2), LABELS, **{"image-label": {}})
    np.savez("a.npz", cell_labels=LABELS)
    with h5py.File("a.h5", "w") as file:
        file["segmentation/0"] = LABELS
    labels = nibabel.Nifti1Image(LABELS, np.eye(4))
    labels.header.set_intent("label")
    labels.to_filename("a.nii")
    status, _, errors = run(f"denoise m.json {name} -o out")
    assert status == 0 and "was copied as it is" in errors and np.array_equal(ds.read_image(f"out/{name}"), LABELS)


def test_a_calibration_that_is_named_is_denoised(run):
    np.savez("a.npz", dark=NOISY[0])
    assert "a.npz:dark" in run("denoise m.json a.npz -o copy.npz")[2]
    assert run("denoise m.json a.npz:dark -o o.npz")[0] == 0 and is_denoised(ds.read_image("o.npz"))


def test_one_level_of_a_pyramid(run):
    ome_image(zarr.create_group("a.zarr", zarr_format=2), NOISY[0], levels=3)
    assert run("denoise m.json a.zarr:0 -o o.zarr")[0] == 0
    first, second = (zarr.open_array(f"o.zarr/{k}")[()] for k in range(2))
    assert is_denoised(first) and np.array_equal(second, first.reshape(16, 2, 16, 2).mean(axis=(1, 3)).round())
    assert "finer than 1 keep their noise" in run("denoise m.json a.zarr:1 -o p.zarr")[2]


def test_ome_zarr_with_coordinate_systems(run):
    group, axes = zarr.create_group("a.zarr"), [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    group.create_array("0", data=NOISY)
    scale = {"type": "sequence", "transformations": [{"type": "scale", "scale": [3, 1, 1]}], "output": {"name": "p"}}
    image = {"coordinateSystems": [{"name": "p", "axes": axes}]}
    image["datasets"] = [{"path": "0", "coordinateTransformations": [scale]}]
    group.attrs["ome"] = {"version": "0.6", "multiscales": [image]}
    status, output, _ = run("denoise m.json a.zarr -o o.zarr --volume")
    assert status == 0 and "voxels of 3×1×1 µm" in output and is_denoised(zarr.open_array("o.zarr/0"))


def test_what_a_jpeg_or_a_png_holds_is_kept_or_named(run):
    image, record = Image.fromarray(np.uint8(NOISY[0] // 4)), b"\x1c\x02\x74\x00\x05Owner"
    segment = b"Photoshop 3.0\x008BIM\x04\x04\0\0" + struct.pack(">I", len(record)) + record
    image.save("a.jpg", extra=b"\xff\xed" + struct.pack(">H", 2 + len(segment)) + segment)
    image.save("b.jpg", "MPO", save_all=True, append_images=[image])
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"prIv", b"mine")
    chunks.add(b"sBIT", b"\6")
    image.save("c.png", pnginfo=chunks)
    status, _, errors = run("denoise m.json a.jpg b.jpg c.png -o out")
    assert status == 0 and "b.jpg: only the first picture" in errors and "left out: sBIT" in errors
    with Image.open("out/a.jpg") as written:
        assert IptcImagePlugin.getiptcinfo(written)[2, 116] == b"Owner"
    assert b"prIvmine" in Path("out/c.png").read_bytes()


def test_every_file_that_is_passed_over_is_named(run):
    Path("noisy/scan.emd").write_bytes(b"\x89HDF")
    with h5py.File("noisy/tables.h5", "w") as file:
        file["times"] = np.arange(5)
    assert "Passed over 2 other files: noisy/scan.emd, noisy/tables.h5." in run("denoise m.json noisy -o out")[1]
    assert "noisy/scan.emd, noisy/tables.h5" in run("denoise m.json noisy -o more --json")[2]


def write_variant(name):
    pixels, (kind, _, ending) = np.uint8(NOISY[0] // 4), name.partition(".")
    if ending == "mrc":
        mrcfile.write(name, pixels.view("i1"))
        Path(name).write_bytes((old := Path(name).read_bytes())[:12] + struct.pack("<i", int(kind)) + old[16:])
    elif ending == "tif":
        tifffile.imwrite(name, pixels)
        with tifffile.TiffFile(name, mode="r+") as tiff:
            tiff.pages[0].tags["Compression"].overwrite(int(kind))
    elif ending == "zarr":
        zarr.create_array(name, data=pixels)
        settings = json.loads(Path(name, "zarr.json").read_text())
        Path(name, "zarr.json").write_text(json.dumps(settings | {"codecs": [settings["codecs"][0], {"name": kind}]}))
    elif ending == "jpg":
        Path(name).write_bytes(imagecodecs.jpeg8_encode(NOISY[0], bitspersample=12))
    else:
        Path(name).write_bytes({"hdf": b"\x0e\x03\x13\x01", "nc": b"CDF\x01"}[ending] + bytes(500))


@pytest.mark.parametrize("name", ["101.mrc", "6.tif", "34676.tif", "new.zarr", "12.jpg", "4.hdf", "3.nc"])
def test_a_variant_that_is_not_read_is_not_called_damaged(run, name):
    write_variant(name)
    status, _, errors = run(f"denoise m.json {name} -o out")
    assert status == 1 and "is not read" in errors and "damaged" not in errors


def test_a_locked_file_is_not_called_damaged_and_a_cut_one_is(run):
    program = "import h5py; f = h5py.File('a.h5', 'w'); f['a'] = [[1, 2]] * 999; f.flush(); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        status, _, errors = run("denoise m.json a.h5 -o out")
        writer.communicate(b"\n")
    assert status == 1 and "another program has it open" in errors and "damaged" not in errors
    os.truncate("a.h5", 5000)
    assert "truncated or damaged" in run("denoise m.json a.h5 -o out")[2]


@pytest.mark.parametrize("other", ["NOISE", "STAT", "SEGMAP", "CATMASK", "EXPOSURE", "VAR_POISSON"])
def test_the_maps_beside_an_image_in_fits(run, other):
    fits.HDUList([fits.PrimaryHDU(NOISY[0]), fits.ImageHDU(NOISY[1], name=other)]).writeto("a.fits")
    assert f"took PRIMARY, and not {other}" in run("denoise m.json a.fits -o out")[1]
    assert is_denoised(fits.getdata("out/a.fits")) and np.array_equal(fits.getdata("out/a.fits", 1), NOISY[1])


@pytest.mark.parametrize(
    "names", [["noise", "clean"], ["noise"], ["noisy_sigma25"], ["low_quality"], ["flux", "noise"]]
)
def test_the_first_of_these_names_is_the_noisy_image(run, names):
    np.savez("a.npz", **dict(zip(names, NOISY, strict=False)))
    assert run("denoise m.json a.npz -o out")[0] == 0 and is_denoised(ds.read_image(f"out/a.npz:{names[0]}"))
