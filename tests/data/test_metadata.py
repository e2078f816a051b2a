"""Units, axes and tags are read as their formats define them, and are still there after writing."""

import shutil
import subprocess

import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.examples import get_path

import dynsamp as ds
from dynsamp.files.reading import open_image
from dynsamp.files.writing import transform_file


def through(path, change=lambda image: image, name=None, **options):
    target = path.parent / "out" / (name or path.name)
    return target, transform_file(path, target, lambda image, *_: change(image), **options)


def items(**tags):
    (item := Dataset()).update(tags)
    return [item]


def ome_xml(files, sizes='SizeZ="3" SizeC="2" SizeT="2"'):
    data = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="6"><UUID FileName="{name}">urn:uuid:{t}</UUID></TiffData>'
        for t, name in enumerate(files)
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SizeX="7" SizeY="6" {sizes} '
        'PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.5"><Channel ID="Channel:0:0" Name="DAPI"/>'
        f'<Channel ID="Channel:0:1" Name="GFP"/>{data}</Pixels></Image></OME>'
    )


def write_ome(path, pixels, xml, **options):
    tifffile.imwrite(
        path, pixels.reshape(-1, 6, 7), description=xml, metadata=None, photometric="minisblack", **options
    )


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("companion", [False, True])
def test_each_file_of_an_ome_set_keeps_its_axes(tmp_path, rng, compression, companion):
    movie, names = rng.integers(999, size=(2, 3, 2, 6, 7), dtype=np.uint16), ["t0.ome.tif", "t1.ome.tif"]
    pointer = '<?xml version="1.0"?><OME><BinaryOnly MetadataFile="t0.ome.tif"/></OME>'
    texts = [ome_xml(names), pointer if companion else ome_xml(names)]
    for name, volume, xml in zip(names, movie, texts, strict=True):
        write_ome(tmp_path / name, volume, xml, compression=compression)
    pairs = ds.Pairs.from_files(tmp_path, tmp_path, volume=True)
    assert (len(pairs), pairs.spacing) == (2, (0.5, 0.1, 0.1))
    np.testing.assert_array_equal(pairs[1][0], np.moveaxis(movie[1], 1, -1))
    targets = [through(tmp_path / name, lambda image: image + 1)[0] for name in names]
    assert list(map(tifffile.tiffcomment, targets)) == texts
    np.testing.assert_array_equal(tifffile.imread(targets[0]), movie + 1)


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_an_ome_file_that_names_itself_can_be_renamed(tmp_path, rng, dtype):
    volume = rng.integers(999, size=(3, 2, 6, 7), dtype=np.uint16)
    write_ome(tmp_path / "a.ome.tif", volume, ome_xml(["old name.ome.tif"], 'SizeZ="3" SizeC="2" SizeT="1"'))
    target, notes = through(tmp_path / "a.ome.tif", name="b.ome.tif", dtype=dtype)
    assert not notes and all(word in tifffile.tiffcomment(target) for word in ("DAPI", "GFP", '"b.ome.tif"'))
    np.testing.assert_array_equal(tifffile.imread(target), volume.astype(dtype or np.uint16), strict=True)


def test_an_ome_description_that_declares_too_much(tmp_path):
    write_ome(tmp_path / "a.tif", np.zeros((6, 6, 7), np.uint16), ome_xml([], 'SizeZ="10000000" SizeC="2" SizeT="1"'))
    with pytest.raises(ValueError, match="20,000,000 planes, past the limit"):
        ds.read_image(tmp_path / "a.tif")


def test_the_size_limit_counts_all_series_together(tmp_path, monkeypatch):
    for side in (20, 21, 22):
        tifffile.imwrite(tmp_path / "a.tif", np.zeros((side, side), np.uint8), append=True)
    monkeypatch.setattr("dynsamp.files.format.MAX_VALUES", 1000)
    with pytest.raises(ValueError, match="past the limit"):
        through(tmp_path / "a.tif")


def test_a_lack_of_memory_is_not_a_damaged_file(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.ones((6, 7)))
    monkeypatch.setattr(np, "load", lambda *_, **__: np.empty(2**60, np.uint8))
    with pytest.raises(MemoryError):
        ds.read_image(tmp_path / "a.npy")


@pytest.mark.parametrize(
    "flavour, metadata, spacing",
    [
        ("imagej", {"spacing": 500, "unit": "um", "zunit": "nm"}, (0.5, 0.5, 0.5)),
        ("imagej", {"spacing": 2, "unit": "\\u00B5m", "yunit": "mm"}, (2, 500, 0.5)),
        ("imagej", {"spacing": 2, "unit": "pixel", "zunit": "nm"}, None),
        ("ome", {"PhysicalSizeZ": 5, "PhysicalSizeY": 500, "PhysicalSizeYUnit": "nm"}, (5, 0.5, 0.5)),
    ],
)
def test_lengths_come_in_one_unit(tmp_path, flavour, metadata, spacing):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 5000, "PhysicalSizeXUnit": "Å"} | metadata
    if flavour == "imagej":
        del metadata["PhysicalSizeXUnit"]
    tifffile.imwrite(
        tmp_path / "a.tif", np.zeros((5, 6, 7), "u2"), resolution=(2, 2), metadata=metadata, **{flavour: True}
    )
    assert open_image(tmp_path / "a.tif").parts[0].spacing == (spacing and pytest.approx(spacing))


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_imagejs_calibration_is_applied_and_undone(tmp_path, rng, dtype):
    real = rng.integers(-999, 999, size=(5, 6, 7))
    metadata = {"axes": "ZYX", "cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(tmp_path / "a.tif", np.uint16(real + 32768), imagej=True, metadata=metadata)
    np.testing.assert_array_equal(ds.Pairs.from_files(tmp_path, tmp_path)[2][0], real[2])
    target, _ = through(tmp_path / "a.tif", lambda image: image + 7, dtype=dtype)
    np.testing.assert_array_equal(ds.read_image(target), real + 7)
    assert tifffile.imread(target).dtype == (dtype or np.uint16)


@pytest.mark.parametrize("compression, dtype", [(None, None), ("lzw", None), (None, "float32")])
def test_every_page_keeps_its_tags(tmp_path, rng, compression, dtype):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for k in range(3):
            tags = [(285, "s", 0, f"name{k}"), (274, "H", 1, 6), (34682, "s", 0, "[Scan]\r\nPixelWidth=1.5e-08\r\n")]
            tags += [(65000, "d", 1, k / 10), (65001, "I", 1, 8)]
            options = {"description": f"time = {k}", "software": "SI.LINE_FORMAT_VERSION = 1", "metadata": None}
            writer.write(
                rng.integers(999, size=(6, 7), dtype=np.int16), compression=compression, extratags=tags, **options
            )
    target, notes = through(tmp_path / "a.tif", lambda image: image + 1, dtype=dtype)
    assert notes == (["these tags were not kept: 65001"] if compression or dtype else [])
    with tifffile.TiffFile(tmp_path / "a.tif") as old, tifffile.TiffFile(target) as new:
        assert new.is_scanimage and np.array_equal(new.asarray(), old.asarray() + 1)
        for k in range(3):
            for code in (270, 274, 285, 305, 34682, 65000):
                assert new.pages[k].aspage().tags[code].value == old.pages[k].aspage().tags[code].value


@pytest.mark.parametrize("dtype, marker", [("i2", -9999), ("i2", 0), ("u1", 255), ("f4", -3.4028235e38), ("f4", 0)])
def test_geotiff_no_data_is_masked_and_no_value_lands_on_it(tmp_path, dtype, marker):
    pixels = np.where(np.eye(6, 7), marker, 9).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", pixels, extratags=[(42113, "s", 0, str(marker))])
    target, _ = through(tmp_path / "a.tif", lambda image: np.full(image.shape, float(marker)))
    for path in (tmp_path / "a.tif", target):
        np.testing.assert_array_equal(ds.read_image(path).mask, np.eye(6, 7))
    assert "no longer marked" in through(tmp_path / "a.tif", name="a.npy")[1][1]


@pytest.mark.parametrize(
    "tags", [{"PixelPaddingValue": -2000}, {"PixelPaddingValue": -1990, "PixelPaddingRangeLimit": -2048}]
)
def test_dicom_padding_is_masked_and_written_back(tmp_path, dicom, tags):
    stored = np.where(np.eye(6, 7), -2000, 500).astype(np.int16)
    dicom(stored, tmp_path / "a.dcm", RescaleSlope=0.3, RescaleIntercept=-1024, **tags)
    np.testing.assert_array_equal(ds.read_image(tmp_path / "a.dcm").mask, np.eye(6, 7))
    target, _ = through(tmp_path / "a.dcm", lambda image: np.full(image.shape, image.mean() + 3))
    np.testing.assert_array_equal(pydicom.dcmread(target).pixel_array, np.where(np.eye(6, 7), -2000, 510))


def test_a_dose_is_read_in_grays(tmp_path):
    shutil.copy(get_path("rt_dose"), tmp_path / "dose.dcm")
    old = pydicom.dcmread(tmp_path / "dose.dcm")
    np.testing.assert_allclose(
        ds.read_image(tmp_path / "dose.dcm"), old.pixel_array * float(old.DoseGridScaling), rtol=1e-12
    )
    assert open_image(tmp_path / "dose.dcm").parts[0].spacing == (5, 10, 10)
    np.testing.assert_array_equal(pydicom.dcmread(through(tmp_path / "dose.dcm")[0]).pixel_array, old.pixel_array)


def enhanced(dicom, path, stored, places, **tags):
    "An enhanced MR file whose frames lie at these (time, height)."
    kind = ["ORIGINAL", "PRIMARY", "T1", "NONE"]
    frames = [
        items(
            PlanePositionSequence=items(ImagePositionPatient=[0, 0, height]),
            FrameContentSequence=items(TemporalPositionIndex=time + 1),
            MRImageFrameTypeSequence=items(FrameType=kind),
        )[0]
        for time, height in places
    ]
    shared = items(
        PlaneOrientationSequence=items(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        PixelMeasuresSequence=items(PixelSpacing=[1, 1], SliceThickness=9),
    )
    tags |= {"PerFrameFunctionalGroupsSequence": frames, "SharedFunctionalGroupsSequence": shared, "ImageType": kind}
    dataset = dicom(stored, SOPClassUID=uid.EnhancedMRImageStorage, StudyInstanceUID="1.2.4", **tags)
    dataset.save_as(path, enforce_file_format=True)


def test_the_time_points_of_an_enhanced_file_stay_apart(tmp_path, rng, dicom):
    movie = rng.integers(99, size=(2, 3, 6, 7), dtype=np.uint16)
    places = rng.permutation([(t, z) for t in range(2) for z in range(3)])
    enhanced(dicom, tmp_path / "a.dcm", movie[*places.T], (places * [1, 2]).tolist())
    assert open_image(tmp_path / "a.dcm").parts[0].spacing == (2, 1, 1)
    target, _ = through(tmp_path / "a.dcm", lambda volume: volume.cumsum(axis=0), volume=True)
    np.testing.assert_array_equal(pydicom.dcmread(target).pixel_array, movie.cumsum(axis=1)[*places.T])
    enhanced(dicom, tmp_path / "b.dcm", movie[0], [(0, 0), (0, 2), (1, 0)])
    with pytest.raises(ValueError, match="not a volume"):
        through(tmp_path / "b.dcm", volume=True)


@pytest.fixture
def originals(tmp_path, rng, dicom):
    for name in ("ct", "mr", "rt_dose", "palette_color", "ybr_color", "jpeg2k"):
        shutil.copy(get_path(name), tmp_path / f"{name}.dcm")
    stored = rng.integers(99, size=(2, 6, 7), dtype=np.uint16)
    enhanced(dicom, tmp_path / "enhanced.dcm", stored, [(0, 0), (0, 2)], PulseSequenceName="T1", PhaseContrast="NO")
    return tmp_path


def test_frame_types_the_source_and_the_lossy_flag(originals):
    old, new = map(pydicom.dcmread, (originals / "enhanced.dcm", through(originals / "enhanced.dcm")[0]))
    for number, frame in enumerate(new.PerFrameFunctionalGroupsSequence, 1):
        assert frame.MRImageFrameTypeSequence[0].FrameType == new.ImageType == ["DERIVED", "PRIMARY", "T1", "NONE"]
        (source,) = frame.DerivationImageSequence[0].SourceImageSequence
        assert (source.ReferencedSOPInstanceUID, source.ReferencedFrameNumber) == (old.SOPInstanceUID, number)
    assert new.OriginalAttributesSequence[0].ModifiedAttributesSequence[0].PulseSequenceName == "T1"
    lossy = pydicom.dcmread(originals / "ybr_color.dcm")
    del lossy.LossyImageCompression
    lossy.save_as(originals / "lossy.dcm")
    assert pydicom.dcmread(through(originals / "lossy.dcm")[0]).LossyImageCompression == "01"


def test_the_validator_finds_no_new_error(originals, needs):
    def errors(path):
        said = subprocess.run([needs("dciodvfy"), path], capture_output=True, text=True, errors="replace").stderr
        return {line for line in said.splitlines() if "Error" in line}

    assert errors(originals / "enhanced.dcm")  # which lacks much
    for path in list(originals.glob("*.dcm")):
        assert errors(through(path)[0]) <= errors(path), path.name


@pytest.mark.parametrize("shape", [(8, 10), (7, 9)])
def test_a_bayer_mosaic_is_denoised_by_its_phases(tmp_path, rng, shape):
    mosaic, pattern = (
        rng.integers(999, size=shape, dtype=np.uint16),
        [(33421, "H", 2, (2, 2)), (33422, "B", 4, (1, 0, 2, 1))],
    )
    tifffile.imwrite(tmp_path / "a.tif", mosaic, photometric="cfa", extratags=pattern, compression="zlib")
    target, notes = through(tmp_path / "a.tif", lambda phases: phases + [1000, 0, 0, 0])
    mosaic[::2, 1::2] += 1000  # red
    with tifffile.TiffFile(target) as new:
        assert (
            not notes
            and new.pages[0].tags[33422].value == bytes((1, 0, 2, 1))
            and np.array_equal(new.asarray(), mosaic)
        )


def test_png_refuses_floats(tmp_path):
    Image.new("L", (7, 6)).save(tmp_path / "a.png")
    with pytest.raises(ValueError, match="cannot hold float32.*write .tif"):
        through(tmp_path / "a.png", dtype="float32")


@pytest.mark.parametrize(
    "stored, text, dtype",
    [("f4", "-9999.9", "float64"), ("f8", "-1.7976931348623157e308", "float32"), ("f4", "-3.40282e+38", None)],
)
def test_no_data_stays_marked_in_another_type(tmp_path, stored, text, dtype):
    marker = np.finfo(stored).min if "e" in text else float(text)
    tifffile.imwrite(
        tmp_path / "a.tif", np.where(np.eye(6, 7), marker, 9).astype(stored), extratags=[(42113, "s", 0, text)]
    )
    np.testing.assert_array_equal(ds.read_image(through(tmp_path / "a.tif", dtype=dtype)[0]).mask, np.eye(6, 7))


@pytest.mark.parametrize("options", [{}, {"compression": "zlib", "tile": (16, 16)}])
def test_a_geotiffs_mask_page_is_a_mask(tmp_path, options):
    valid = np.eye(20, 24) == 0
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(np.uint8(np.dstack([9 * valid] * 3)), metadata=None, **options)
        writer.write(valid, subfiletype=4, photometric="mask", metadata=None, **options)
    target, notes = through(tmp_path / "a.tif", lambda image: image + 1)
    result = ds.read_image(target)
    assert not notes and np.array_equal(result.mask[..., 1], ~valid) and np.array_equal(result.data[..., 1], 10 * valid)
    with tifffile.TiffFile(target) as new:
        assert new.pages[0].is_tiled == bool(options)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_the_pages_of_an_imagej_stack_keep_their_tags_or_the_loss_is_said(tmp_path, compression):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for k in range(3):
            text = None if k else "ImageJ=1.11a\nimages=3\nslices=3\n"
            tags = {"extratags": [(285, "s", 0, f"name{k}")], "description": text, "metadata": None}
            writer.write(np.full((6, 7), k, np.uint16), compression=compression, **tags)
    target, notes = through(tmp_path / "a.tif", dtype="float32")
    with tifffile.TiffFile(target) as new:
        assert (new.pages[2].aspage().tags.valueof(285) == "name2") == (not notes) == bool(compression)


def test_renaming_one_file_of_an_ome_set_is_warned_of(tmp_path):
    write_ome(tmp_path / "t0.ome.tif", np.ones((6, 6, 7), np.uint16), ome_xml(["t0.ome.tif", "t1.ome.tif"]))
    assert "one file of an OME set" in through(tmp_path / "t0.ome.tif", name="denoised.ome.tif")[1][0]
