"Each format is read as it was written, and written back as it was read."

import pickle
import struct
import sys
import zlib

import h5py
import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from PIL import Image, ImageOps, PngImagePlugin
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.encaps import encapsulate

from dynsamp.data.pairs import Pairs
from dynsamp.files.reading import open_image, read_image
from dynsamp.files.writing import transform_file


def through(path, change=lambda image: image, **options):
    target = path.parent / "out" / path.name
    return target, transform_file(path, target, lambda image, *_: change(image), **options)


def check(path, expected, items=None, **options):
    "The file reads as `expected`, slices into `items`, and survives the identity."
    target, notes = through(path, **options)
    for file in (path, target):
        pixels = read_image(file)
        assert pixels.dtype == expected.dtype and pixels.dtype.isnative
        np.testing.assert_array_equal(pixels, expected)
        found = [clean for clean, _ in Pairs.from_files(file, file, **options)]
        for got, wanted in zip(found, [expected] if items is None else items, strict=True):
            np.testing.assert_array_equal(got, wanted)
    return target, notes


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(("channels", "kept"), [((), ...), ((2,), 0), ((3,), ...), ((4,), slice(3))])
def test_png(tmp_path, rng, dtype, channels, kept):
    pixels = rng.integers(np.iinfo(dtype).max, size=(6, 7, *channels), dtype=dtype)
    (path := tmp_path / "a.PNG").write_bytes(imagecodecs.png_encode(pixels))
    assert check(path, pixels, [pixels if kept is ... else pixels[..., kept]])[1] == []


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("grey", [False, True])
def test_palette(tmp_path, rng, name, grey):
    table, indices = rng.integers(256, size=(256, 3), dtype=np.uint8), rng.integers(256, size=(6, 7), dtype=np.uint8)
    image = Image.fromarray(indices)
    image.putpalette((table[:, [0, 0, 0]] if grey else table).tobytes())
    image.save(tmp_path / name)
    assert "palette" in check(tmp_path / name, table[indices, 0] if grey else table[indices])[1][0]


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_and_resolution(tmp_path, name, orientation):
    image = Image.fromarray(np.add.outer(3 * np.arange(16), 7 * np.arange(24)).astype(np.uint8))
    (exif := image.getexif())[274] = orientation
    image.save(tmp_path / name, exif=exif, dpi=(100, 200), **({"quality": 100} if name == "a.jpg" else {}))
    target, _ = through(tmp_path / name)
    for path in (tmp_path / name, target):
        np.testing.assert_allclose(
            read_image(path), np.array(ImageOps.exif_transpose(image), int), atol=3 * (name == "a.jpg")
        )
    with Image.open(target) as written:
        assert written.info["dpi"] == pytest.approx((100, 200), abs=0.1)


def test_png_text_and_wrong_extension(tmp_path):
    (info := PngImagePlugin.PngInfo()).add_text("Author", "Ada")
    Image.new("1", (5, 6), 1).save(tmp_path / "a.png", pnginfo=info)
    target, notes = check(tmp_path / "a.png", np.full((6, 5), 255, np.uint8))
    with Image.open(target) as written:
        assert written.text == {"Author": "Ada"} and "1-bit" in notes[0]
    assert read_image(target.rename(tmp_path / "b.jpg")).shape == (6, 5)


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "i4", "f4", "f8"])
@pytest.mark.parametrize(
    "options", [{}, {"byteorder": ">"}, {"compression": "lzw", "metadata": None}, {"tile": (16, 16)}]
)
def test_three_tiff_pages_are_a_stack(tmp_path, rng, dtype, options):
    stack = (100 * rng.random((3, 6, 7))).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack", **options)
    assert check(tmp_path / "a.tif", stack, stack)[1] == []


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("planar", [False, True])
def test_tiff_rgba(tmp_path, rng, planar, compression):
    stack = rng.integers(2**16, size=(2, 6, 7, 4), dtype=np.uint16)
    stored = np.moveaxis(stack, -1, 1) if planar else stack
    layout = {"planarconfig": "separate" if planar else "contig", "extrasamples": ["unassalpha"]}
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", compression=compression, **layout)
    check(tmp_path / "a.tif", stored, stack[..., :3])


def test_tiff_pages_appended_or_of_two_sizes(tmp_path, rng):
    stack = rng.integers(256, size=(3, 16, 20), dtype=np.uint8)
    for page in stack:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    check(tmp_path / "a.tif", stack, stack)
    pages = [stack[0], stack[1, :8, :10]]
    for page in pages:
        tifffile.imwrite(tmp_path / "b.tif", page, append=True, metadata=None)
    check(tmp_path / "b.tif", stack[0], pages)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("flavour", ["imagej", "ome", "ome with file names"])
def test_hyperstack(tmp_path, rng, flavour, compression):
    stack, path = rng.integers(4096, size=(2, 5, 2, 6, 7), dtype=np.uint16), tmp_path / "a.tif"
    if flavour == "imagej":
        metadata = {"spacing": 2.0, "unit": "um", "Labels": list("abcdefghijklmnopqrst")}
    else:
        metadata = {"PhysicalSizeZ": 2000, "PhysicalSizeZUnit": "nm", "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.25}
    options = {flavour.split()[0]: True, "compression": compression, "resolution": (4, 2)}
    tifffile.imwrite(path, stack, metadata={"axes": "TZCYX", **metadata}, **options)
    if flavour == "ome with file names":
        tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace("</Image>", "</Image><!-- FileName -->"))
    items = np.moveaxis(stack, 2, -1)
    target, notes = check(path, stack, items.reshape(10, 6, 7, 2))
    volumes = Pairs.from_files(path, target, volume=True)
    assert volumes.spacing == (2, 0.5, 0.25) and volumes.channel_axis == -1
    np.testing.assert_array_equal(volumes[1], [items[1], items[1]])
    with tifffile.TiffFile(path) as old, tifffile.TiffFile(target) as new:
        assert new.series[0].axes == "TZCYX" and new.pages[0].resolution == (4, 2)
        assert new.imagej_metadata == old.imagej_metadata
        assert new.ome_metadata == old.ome_metadata and not notes


def test_imagej_tint_is_not_colour(tmp_path, rng):
    pixels, green = rng.integers(256, size=(6, 7), dtype=np.uint8), np.outer([0, 256, 0], range(256)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", pixels, imagej=True, colormap=green)
    with tifffile.TiffFile(check(tmp_path / "a.tif", pixels)[0]) as written:
        np.testing.assert_array_equal(written.pages[0].colormap, green)


def test_lossy_tiff_is_written_losslessly(tmp_path, rng):
    tifffile.imwrite(tmp_path / "a.tif", rng.integers(256, size=(32, 32, 3), dtype=np.uint8), compression="jpeg")
    assert "JPEG" in check(tmp_path / "a.tif", tifffile.imread(tmp_path / "a.tif"))[1][0]


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_scaled_big_endian_nifti(tmp_path, rng, name, kind):
    stored, affine = rng.integers(-999, 999, size=(5, 6, 3, 2), dtype=np.int16), np.diag([-1, 2, 3, 1.0])[[1, 0, 2, 3]]
    image = kind(stored, affine, kind.header_class(endianness=">"), dtype=np.int16)
    image.header.set_slope_inter(0.25, 100)
    image.header["descrip"] = b"a head"
    image.to_filename(tmp_path / name)
    real = 0.25 * stored + 100
    target, notes = check(tmp_path / name, real, [real[:, :, z, t] for z in range(3) for t in range(2)])
    assert notes == [] and nibabel.load(target).header == nibabel.load(tmp_path / name).header
    target, notes = through(tmp_path / name, lambda image: image + 1e6, overwrite=True, volume=True)
    assert (nibabel.load(target).dataobj.get_unscaled() == 32767).all() and "180" in notes[0]


def test_rgb_nifti(tmp_path, rng):
    pixels = rng.integers(256, size=(5, 6, 2, 3), dtype=np.uint8)
    nibabel.Nifti1Image(pixels.view([(c, "u1") for c in "RGB"])[..., 0], np.eye(4)).to_filename(tmp_path / "a.nii")
    check(tmp_path / "a.nii", pixels, np.moveaxis(pixels, 2, 0))


@pytest.mark.parametrize("name", ["a.dcm", "IM0001", "1.2.840.99"])
def test_rescaled_monochrome1(tmp_path, rng, dicom, name):
    stored = rng.integers(4096, size=(6, 7), dtype=np.uint16)
    old = dicom(stored, tmp_path / name, "MONOCHROME1", 12, RescaleSlope=2, RescaleIntercept=-1024)
    new = pydicom.dcmread(check(tmp_path / name, 2.0 * (4095 - stored) - 1024)[0])
    assert [element.keyword for element in old if element != new[element.tag]] == [
        "SOPInstanceUID",
        "SeriesInstanceUID",
    ]
    assert new.file_meta.MediaStorageSOPInstanceUID == new.SOPInstanceUID
    target, _ = through(tmp_path / name, lambda image: image - 4000, overwrite=True)
    np.testing.assert_array_equal(pydicom.dcmread(target).pixel_array, np.minimum(stored + 2000, 4095))


ENCODERS = {
    uid.JPEG2000Lossless: lambda pixels: imagecodecs.jpeg2k_encode(pixels, codecformat="j2k", reversible=True),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEGLosslessSV1: lambda pixels: imagecodecs.jpeg8_encode(pixels, lossless=True, predictor=1, bitspersample=16),
}


@pytest.mark.parametrize(
    "syntax",
    [
        *ENCODERS,
        uid.RLELossless,
        uid.ImplicitVRLittleEndian,
        uid.ExplicitVRBigEndian,
        uid.DeflatedExplicitVRLittleEndian,
    ],
)
def test_transfer_syntaxes(tmp_path, rng, dicom, syntax):
    pixels = rng.integers(4096, size=(2, 40, 48), dtype=np.uint16)
    dataset = dicom(pixels)
    if syntax in ENCODERS:
        dataset.PixelData, dataset["PixelData"].VR = encapsulate([ENCODERS[syntax](frame) for frame in pixels]), "OB"
    elif syntax == uid.RLELossless:
        dataset.compress(syntax)
    elif syntax == uid.ExplicitVRBigEndian:
        dataset.PixelData = pixels.astype(">u2").tobytes()
    dataset.file_meta.TransferSyntaxUID = syntax
    pydicom.dcmwrite(tmp_path / "a.dcm", dataset, enforce_file_format=True)
    assert bool(check(tmp_path / "a.dcm", pixels, pixels)[1]) == syntax.is_compressed


def sequence(**tags):
    (item := Dataset()).update(tags)
    return [item]


def test_enhanced_frames_are_ordered_and_scaled(tmp_path, rng, dicom):
    stored, heights, slopes = rng.integers(-99, 99, size=(3, 6, 7), dtype=np.int16), (4, 0, 2), (1, 2, 3)
    frames = [
        sequence(
            PlanePositionSequence=sequence(ImagePositionPatient=[0, 0, height]),
            PixelValueTransformationSequence=sequence(RescaleSlope=slope, RescaleIntercept=0),
        )[0]
        for height, slope in zip(heights, slopes, strict=True)
    ]
    shared = sequence(
        PlaneOrientationSequence=sequence(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        PixelMeasuresSequence=sequence(PixelSpacing=[0.5, 0.75], SliceThickness=9),
    )
    dicom(stored, tmp_path / "a.dcm", PerFrameFunctionalGroupsSequence=frames, SharedFunctionalGroupsSequence=shared)
    real = np.array([2.0 * stored[1], 3.0 * stored[2], stored[0]])
    target, _ = check(tmp_path / "a.dcm", real, real)
    np.testing.assert_array_equal(pydicom.dcmread(target).pixel_array, stored)
    assert open_image(target).parts[0].spacing == (2, 0.5, 0.75)


@pytest.mark.parametrize("table", ["none", "colour", "grey", "modality"])
def test_dicom_colour_and_tables(tmp_path, rng, dicom, table):
    indices, colours = (
        rng.integers(256, size=(5, 7), dtype=np.uint8),
        rng.integers(2**16, size=(256, 3), dtype=np.uint16),
    )
    path, tags = tmp_path / "a.dcm", {}
    for k, name in enumerate(("Red", "Green", "Blue")):
        tags[f"{name}PaletteColorLookupTableDescriptor"] = [256, 0, 16]
        tags[f"{name}PaletteColorLookupTableData"] = colours[:, k * (table == "colour")].tobytes()
    if table == "none":
        dicom(expected := colours[indices].astype(np.uint8), path, "RGB")
    elif table == "modality":
        dicom(indices, path, ModalityLUTSequence=sequence(LUTDescriptor=[256, 0, 16], LUTData=colours[:, 0].tobytes()))
    else:
        dicom(indices, path, "PALETTE COLOR", **tags)
    check(path, expected if table == "none" else colours[indices] if table == "colour" else colours[indices, 0])


def test_numpy_layouts(tmp_path, rng):
    stack = rng.random((2, 6, 7, 3))
    np.save(path := tmp_path / "a.npy", np.asfortranarray(stack).astype(">f8"))
    for attempt in (lambda: through(path), lambda: Pairs.from_files(path, path)):
        with pytest.raises(ValueError, match="a.npy.*channel_axis"):
            attempt()
    check(path, stack, stack, channel_axis=-1)
    assert Pairs.from_files(path, path, channel_axis=0)[1][0].tolist() == stack[1].tolist()
    assert Pairs.from_files(path, path, volume=True)[1][0].tolist() == stack[1].tolist()


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


def test_nothing_is_unpickled(tmp_path, rng):
    image, objects = rng.random((6, 7)), np.array([[Trap()] * 7] * 6)
    np.save(tmp_path / "a.npy", objects)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(Trap()))
    (tmp_path / "b.npz").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "b.npy", "b.npz"):
        with pytest.raises(ValueError, match=name):
            read_image(tmp_path / name)
    np.savez_compressed(tmp_path / "c.npz", image=image, objects=objects, affine=np.eye(4))
    with np.load(check(tmp_path / "c.npz", image)[0]) as written:
        assert written.files == ["image", "objects", "affine"] and np.array_equal(written["affine"], np.eye(4))


def test_several_variables(tmp_path, rng):
    a, b = rng.random((2, 6, 7))
    np.savez(path := tmp_path / "a.npz", noisy=b, clean=a)
    np.testing.assert_array_equal(Pairs.from_files(path, path)[0], [a, b])
    np.testing.assert_array_equal(read_image(path, variable="noisy"), b)
    for variable in (None, "other"):
        with pytest.raises(ValueError, match="a.npz.*noisy.*clean"):
            read_image(path, variable=variable)


@pytest.mark.parametrize("version", ["4", "5", "7.3"])
def test_matlab(tmp_path, rng, version):
    path, times = tmp_path / "a.mat", np.arange(9.0)[None]
    image = rng.random((6, 7)) if version == "4" else rng.integers(999, size=(6, 7, 5), dtype=np.uint16)
    if version == "7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value, kind in (("image", image, b"uint16"), ("times", times, b"double")):
                file.create_dataset(name, data=value.T).attrs["MATLAB_class"] = np.bytes_(kind)
        with path.open("rb+") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    else:
        scipy.io.savemat(path, {"image": image, "times": times, "label": "a head"}, format=version)
    target, _ = check(path, image, np.moveaxis(np.atleast_3d(image), -1, 0))
    np.testing.assert_array_equal(read_image(target, variable="times"), times)


@pytest.fixture
def samples(tmp_path, rng, dicom):
    stack = rng.integers(256, size=(5, 40, 50), dtype=np.uint8)
    for name in ("a.png", "a.jpg"):
        Image.fromarray(stack[0]).save(tmp_path / name)
    tifffile.imwrite(tmp_path / "a.tif", stack)
    tifffile.imwrite(tmp_path / "b.tif", stack, compression="lzw", metadata=None)
    tifffile.imwrite(tmp_path / "c.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    for name in ("a.nii", "a.nii.gz"):
        nibabel.Nifti1Image(stack, np.eye(4)).to_filename(tmp_path / name)
    dicom(stack, tmp_path / "a.dcm")
    np.save(tmp_path / "a.npy", stack)
    np.savez(tmp_path / "a.npz", stack)
    scipy.io.savemat(tmp_path / "a.mat", {"stack": stack})
    return sorted(tmp_path.iterdir())


@pytest.mark.parametrize("share", [0, 0.001, 0.02, 0.3, 0.6, 0.9])
def test_truncated_files_get_one_message(samples, share, caplog):
    for path in samples:
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
        for attempt in (read_image, lambda path: list(Pairs.from_files(path, path))):
            with pytest.raises(ValueError, match=path.name):
                attempt(path)
    assert not caplog.records


@pytest.mark.parametrize(("value", "words"), [(np.nan, "NaN"), (np.inf, "infinite"), (1j, "complex")])
def test_unusable_values(tmp_path, value, words):
    image = np.full((6, 7), value)
    tifffile.imwrite(tmp_path / "a.tif", image)
    scipy.io.savemat(tmp_path / "a.mat", {"image": image})
    nibabel.Nifti1Image(image, np.eye(4)).to_filename(tmp_path / "a.nii")
    for path in list(tmp_path.iterdir()):
        for attempt in (read_image, through, lambda path: Pairs.from_files(path, path)[0]):
            with pytest.raises((ValueError, TypeError), match=f"{path.name}.*{words}"):
                attempt(path)


def test_size_is_refused_from_the_header(tmp_path, dicom):
    png = bytearray(imagecodecs.png_encode(np.zeros((2, 2), np.uint8)))
    png[16:24] = struct.pack(">II", 50_000, 50_000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "a.png").write_bytes(png)
    dicom(np.zeros((2, 2), np.uint8), tmp_path / "a.dcm", Rows=60_000, Columns=60_000)
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (9000,) * 3})
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name}.*past the limit"):
            read_image(path)


@pytest.mark.parametrize(("module", "name"), [("nibabel", "a.nii"), ("pydicom", "a.dcm")])
def test_missing_library_names_its_extra(samples, tmp_path, monkeypatch, module, name):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"{name}.*dynsamp\[medical\]"):
        read_image(tmp_path / name)


def test_tiff_whose_last_page_is_the_largest(tmp_path):
    pages = [np.full(shape, 7, np.uint8) for shape in [(10, 10), (10, 10), (30, 30)]]
    with tifffile.TiffWriter(tmp_path / "mixed.tif") as writer:
        for page in pages:
            writer.write(page, metadata=None)
    assert np.array_equal(read_image(tmp_path / "mixed.tif"), pages[:2])
