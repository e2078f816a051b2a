"""One picture, written in every format, axis order and depth, is denoised alike or refused for a named cause.

`make test-minimum` runs this file on the oldest versions that the package allows.
"""

import itertools
import json
from pathlib import Path

import h5py
import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from astropy.io import fits
from PIL import Image

import dynsamp as ds

DEPTHS = ["u1", "u2", "i2", "f4", "f8"]
STEPS = {"Z": 3.0, "Y": 1.0, "X": 1.0}


def stored(picture, axes, order):
    return picture.transpose([axes.index(letter) for letter in order])


def files_of(picture, axes, depth, dicom):
    "Write the picture in every way that holds it. Yields a name, the order of its axes, and whether it states them."
    for order in map("".join, itertools.permutations(axes)):
        array = np.ascontiguousarray(stored(picture, axes, order), depth)
        np.save(f"{order}.npy", array)
        np.savez(f"{order}.npz", image=array)
        scipy.io.savemat(f"{order}.mat", {"image": array})
        tifffile.imwrite(f"{order}.tif", array, photometric="minisblack", metadata={})
        yield from ((f"{order}.{ending}", order, False) for ending in ("npy", "npz", "mat", "tif"))
        if order.endswith("YX"):
            sizes = {f"PhysicalSize{letter}": step for letter, step in STEPS.items()}
            options = {"photometric": "minisblack", "compression": "zlib", "metadata": {"axes": order, **sizes}}
            tifffile.imwrite(f"{order}.ome.tif", array, **options)
            yield f"{order}.ome.tif", order, True
        if order in ("YX", "ZYX", "CYX", "ZCYX") and depth != "f8":
            tifffile.imwrite(f"{order}-ij.tif", array, imagej=True, photometric="minisblack", metadata={"axes": order})
            yield f"{order}-ij.tif", order, True
        if order in ("YX", "YXC") and depth in ("u1", "u2"):
            Path(f"{order}.png").write_bytes(imagecodecs.png_encode(array))
            yield f"{order}.png", order, True
        if order in ("YX", "YXC") and depth == "u1":
            for ending in ("bmp", "pnm", "webp", "jp2"):
                Image.fromarray(array).save(f"{order}.{ending}", **({"lossless": True} if ending == "webp" else {}))
                yield f"{order}.{ending}", order, True
        if depth == "f4":
            with h5py.File(f"{order}.h5", "w") as file:
                file["image"] = array
            zarr.create_array(f"{order}.zarr", data=array, dimension_names=order.lower())
            yield from ((f"{order}.h5", order, False), (f"{order}.zarr", order, True))
        if order in ("YX", "ZYX") and depth in ("u2", "i2", "f4"):
            mrcfile.write(f"{order}.mrc", array)
            fits.writeto(f"{order}.fits", array)
            yield from ((f"{order}.{ending}", order, True) for ending in ("mrc", "fits"))
        if order in ("YX", "YXZ"):
            nibabel.Nifti1Image(array, np.diag([1, 1, 3, 1.0])).to_filename(f"{order}.nii.gz")
            yield f"{order}.nii.gz", order, True
        if order in ("YX", "ZYX", "YXC", "ZYXC") and depth in (("u1", "u2") if "C" in order else ("u1", "u2", "i2")):
            dicom(array, Path(f"{order}.dcm").absolute(), "RGB" if "C" in order else "MONOCHROME2")
            yield f"{order}.dcm", order, True


@pytest.mark.parametrize("seed, depth", enumerate(DEPTHS))
@pytest.mark.parametrize("axes, volume", [("YX", False), ("YXC", False), ("ZYX", False), ("ZYX", True)])
def test_one_picture_in_every_format(run, dicom, seed, depth, axes, volume):
    rng = np.random.default_rng(seed)
    rows, columns = rng.choice(range(28, 44), 2, replace=False)
    scene = ds.brain_slices(100)[
        50 : 50 + (3 if "C" in axes else rng.integers(2, 9)), 50 : 50 + rows, 50 : 50 + columns
    ]
    scene = {"YX": scene[0], "YXC": np.moveaxis(scene, 0, -1), "ZYX": scene}[axes]
    picture = (40 + 170 * scene + rng.normal(0, 8, scene.shape)).round()
    layout = {"dimensions": 3, "spacing": (1, 1, 3), "axes": "YXZ"} if volume else {"dimensions": 2}
    model = ds.Model({"gaussian": 900}, h=1 / 32, data_range=255, channel_axis=-1 if "C" in axes else None, **layout)
    model.save("m.json")
    expected = model.denoise(picture.transpose(1, 2, 0)).transpose(2, 0, 1) if volume else model.denoise(picture)
    for name, order, stated in files_of(picture, axes, depth, dicom):
        # A file that does not state its axes is read by its format's convention, and any other order needs --axes.
        conventional = order == {"YXC": "YXC"}.get(axes, "YXZ"[: len(axes)] if name.endswith("mat") else axes)
        plane_is_unclear = len(axes) == 3 and not volume and (order[2] if name.endswith("mat") else order[0]) in "YX"
        for option in ["", f"--axes {order}"] if stated or conventional or plane_is_unclear else [f"--axes {order}"]:
            status, output, errors = run(f"denoise m.json {name} -o out --overwrite -q {option}")
            if status:
                assert not (option or stated) and "--axes" in errors and errors.count("\n") == 1, errors
            else:
                assert f"Read {name} as " in output
                error = np.abs(ds.read_image(f"out/{name}") - stored(expected, axes, order)).max()
                assert error < (0.02 if depth[0] == "f" else 0.52), f"{name} {option}: {output}"


def test_both_commands_with_both_priors(run):
    for options in ("--report r.html", "--prior filters --max-iterations 1"):
        output = run(f"learn clean noisy --match -o m.json --overwrite --json {options}")[1]
        assert json.loads(output)["read_as"][0].endswith("as YX, which is 1 image of 48×56")
        assert run("denoise m.json noisy -o out --overwrite")[0] == 0
        before, after = (
            ds.psnr(ds.read_image("clean/scan3.png"), ds.read_image(f"{x}/scan3.png"), 255) for x in ("noisy", "out")
        )
        assert after > before + 3
