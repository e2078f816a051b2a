"""Arrays in the shapes and types that people have them in, for `ds.denoise` and for models."""

import warnings

import dask.array
import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data

import dynsamp as ds
from dynsamp.auto.constant_regions import mask_constant_regions
from dynsamp.auto.denoise import Automatic

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def noisy(clean, level=15, seed=0):
    return np.uint8(np.random.default_rng(seed).normal(clean, level).round().clip(0, 255))


COLOUR, GREY = data.chelsea()[100:164, 130:202], data.camera()[200:264, 250:322]
RGB, PLANE = noisy(COLOUR), noisy(GREY)
ALPHA = np.uint8(np.clip(600 - 20 * np.hypot(*np.indices(GREY.shape) - 32), 0, 255))
STACK = noisy(np.array([GREY, COLOUR[..., 0], data.coins()[:64, :72], data.moon()[:64, :72], GREY[::-1]]))


def tv(**settings):
    return ds.Model({"gaussian": 1500}, h=1 / 72, data_range=255, **settings)


def auto(image, **options):
    return ds.denoise(image, say=lambda line: None, **options)


def line_for(image, **options):
    ds.denoise(image, say=(lines := []).append, **options)
    return " ".join(lines)


FOR_COLOUR = pytest.mark.parametrize("denoise", [auto, tv(dimensions=2, channel_axis=-1).denoise], ids=["auto", "tv"])
FOR_GREY = pytest.mark.parametrize("denoise", [auto, tv(dimensions=2).denoise, tv().denoise], ids=["auto", "2", "any"])


def assert_same(first, second):
    assert first.shape == second.shape and np.allclose(first, second, rtol=1e-4, atol=0.01)


@FOR_COLOUR
def test_channels_first(denoise):
    expected = np.moveaxis(denoise(RGB), -1, 0)
    for options in ({}, {"axes": "CYX"}, {"channel_axis": 0}):
        assert_same(denoise(np.moveaxis(RGB, -1, 0), **options), expected)
    assert_same(denoise(np.moveaxis(RGB, -1, 0)[None]), expected[None])
    assert_same(denoise(RGB.transpose(1, 2, 0), axes="XCY"), expected.transpose(2, 0, 1))
    assert ds.psnr(COLOUR, denoise(RGB), 255) > ds.psnr(COLOUR, RGB, 255) + 3


def test_a_guess_is_said_and_spacing_overrules_it():
    three = np.moveaxis(RGB, -1, 0)
    assert 'as three channels; pass axes="ZYX"' in line_for(three) and "Read" not in line_for(RGB)
    assert 'as a volume; pass axes="SYX"' in line_for(STACK) and "Read" not in line_for(STACK, axes="ZYX")
    assert_same(auto(three, spacing=(2, 1, 1)), auto(three, axes="ZYX"))
    with pytest.warns(UserWarning, match="as three channels"):
        assert_same(tv().denoise(three), tv().denoise(three, channel_axis=0))
    assert_same(tv().denoise(three, spacing=(1, 1, 1)), tv(dimensions=3).denoise(three))


@FOR_GREY
@pytest.mark.filterwarnings("ignore:faint point sources")
def test_separate_images(denoise):
    expected = np.array([denoise(image) for image in STACK])
    assert_same(denoise(STACK, axes="SYX"), expected)
    assert_same(denoise(np.moveaxis(STACK, 0, -1), axes="YXT"), np.moveaxis(expected, 0, -1))


@FOR_GREY
@pytest.mark.parametrize("shape", [(64, 72, 1), (1, 64, 72), (1, 1, 64, 72), (1, 64, 72, 1)])
def test_axes_of_length_one(denoise, shape):
    assert_same(denoise(PLANE.reshape(shape)), denoise(PLANE).reshape(shape))


def test_a_volume_is_turned_to_the_order_of_the_model():
    model = tv(dimensions=3, spacing=(1, 1, 4), axes="YXZ")
    assert_same(model.denoise(STACK, axes="ZYX"), np.moveaxis(model.denoise(np.moveaxis(STACK, 0, -1)), -1, 0))
    assert_same(model.denoise(STACK, axes="ZYX", spacing=(4, 1, 1)), model.denoise(STACK, axes="ZYX"))
    with pytest.raises(ValueError, match="needs a Z"):
        model.denoise(STACK, axes="SYX")


@FOR_GREY
@pytest.mark.parametrize(
    "options, words",
    [
        ({"axes": "YX"}, "needs 3 letters"),
        ({"axes": "QYX"}, "must have one Y"),
        ({"axes": "CYX", "channel_axis": 0}, "not both"),
        ({"axes": "SYX", "spacing": (1, 1, 1)}, "spacing has 3 entries"),
        ({"channel_axis": 5}, "channel_axis"),
        ({"missing": "none"}, "missing must be a number"),
    ],
)
def test_bad_arguments(denoise, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        denoise(STACK, **options)


@FOR_COLOUR
@pytest.mark.parametrize("way", ["array", "channel_axis", "pillow"])
def test_alpha_is_left_alone(denoise, way):
    rgba = np.dstack([RGB, ALPHA])
    result = denoise(
        Image.fromarray(rgba) if way == "pillow" else rgba, channel_axis=-1 if way == "channel_axis" else None
    )
    assert_same(result[..., :3], denoise(RGB))
    assert np.array_equal(result[..., 3], ALPHA)


@FOR_COLOUR
def test_four_noisy_channels_are_all_denoised_if_they_are_named(denoise):
    result = denoise(np.dstack([RGB, PLANE]), axes="YXC")
    assert ds.psnr(GREY, result[..., 3], 255) > ds.psnr(GREY, PLANE, 255) + 2


@FOR_COLOUR
@pytest.mark.parametrize("mode", ["P", "CMYK", "YCbCr"])
def test_a_pillow_image_is_read_by_its_mode(denoise, mode):
    image = Image.fromarray(RGB).quantize() if mode == "P" else Image.fromarray(RGB).convert(mode)
    assert_same(denoise(image), denoise(np.asarray(image.convert("RGB"))))


@FOR_GREY
def test_grey_pillow_images(denoise):
    indexed = Image.fromarray(255 - PLANE)
    indexed.putpalette(np.arange(255, -1, -1, dtype="u1").repeat(3).tobytes())
    assert_same(denoise(indexed), denoise(PLANE))
    assert ds.psnr(PLANE, indexed) == ds.psnr([PLANE], [indexed]) == np.inf
    assert_same(denoise(Image.fromarray(np.dstack([PLANE, ALPHA]))), np.dstack([denoise(PLANE), ALPHA]))


def test_integers_can_be_cast_back():
    clean = np.where(GREY > 100, 255, 0)
    image = noisy(clean, 8)
    with warnings.catch_warnings(action="ignore"):
        filters = ds.learn(ds.Pairs([GREY * 1.0], [PLANE * 1.0]), prior="filters", max_iterations=1)
        assert np.ptp(filters.model.denoise(image * 1.0)) > 255
        for result in (auto(image), filters.model.denoise(image)):
            assert np.abs(result.astype("u1") - result).max() < 1


@pytest.mark.parametrize("rows", [2, 6, 15])
def test_a_thin_strip(rows):
    clean = data.camera()[330 : 330 + rows].astype(float)
    strip = np.random.default_rng(0).normal(clean, 15)
    blur = max(ds.psnr(clean, gaussian_filter(strip, width), 255) for width in np.geomspace(0.3, 4, 12))
    least = blur if rows > 3 else ds.psnr(clean, strip, 255)  # of fewer rows, the noise is measured too low
    assert ds.psnr(clean, auto(strip), 255) > least and ds.psnr(clean.T, auto(strip.T), 255) > least


@pytest.mark.parametrize("shape", [(500,), (1, 500), (500, 1)])
def test_one_row_is_refused_with_the_way_forward(shape, rng):
    with pytest.raises(ValueError, match="stack signals .* or use a 1-D filter"):
        auto(rng.random(shape))


def scene_with_holes(kind, rng):
    "The clean image, the noisy one, and its missing value."
    blobs = gaussian_filter(rng.normal(size=(150, 150)), 2.5)
    if kind == "depth":
        clean = 1000 + 4.0 * data.camera()[100:250, 200:350]
        return clean, np.uint16(np.where(blobs > np.quantile(blobs, 0.86), 0, rng.normal(clean, 20))), 0
    if kind == "background":
        clean, outside = 500 * ds.brain_slices(1)[0], np.hypot(*np.indices(blobs.shape) - 75) > 45
        return clean, np.uint16(np.where(outside, 0, np.abs(rng.normal(clean, 50)).round().clip(1))), 0
    clean = data.camera()[100:250, 200:350] / 255 - 0.5
    return clean, np.where(blobs > np.quantile(blobs, 0.9), 0.0, rng.normal(clean, 0.04)), 0.0


@pytest.mark.parametrize("kind", ["depth", "background", "signed"])
def test_a_region_of_one_value_is_missing_without_a_word(kind, rng):
    clean, image, value = scene_with_holes(kind, rng)
    holes, result, named = image == value, auto(image), auto(image, missing=value)
    assert_same(named, auto(np.ma.masked_equal(image, value)).data)
    assert type(named) is np.ndarray and np.array_equal(named.astype(image.dtype) == value, holes)
    errors = [np.std((each - clean)[~holes]) for each in (result, named, image)]
    assert errors[0] < 1.01 * errors[1] < 0.8 * errors[2] and "constant value 0" in line_for(image)
    kept = result.astype(image.dtype) == value
    assert not kept[~holes].any() and kept[holes].all()


def test_regions_of_one_value_in_tiles(rng, monkeypatch):
    clean, image, _ = scene_with_holes("depth", rng)
    monkeypatch.setattr(Automatic, "most_samples", 50_000)
    result, holes = auto(np.tile(image, (1, 3))), np.tile(image == 0, (1, 3))
    assert np.array_equal(result == 0, holes) and np.std((result - np.tile(clean, (1, 3)))[~holes]) < 16


@pytest.mark.parametrize("scene", [data.camera(), 255 * data.shepp_logan_phantom()], ids=["camera", "phantom"])
def test_photons_impulses_and_clipping_are_not_taken_for_holes(scene, rng):
    images = [rng.poisson(rate * scene) for rate in (0.001, 0.01)] + [noisy(scene, level) for level in (1, 30)]
    images += [ds.add_noise(scene / 255, salt_and_pepper=share, seed=0) for share in (0.1, 0.5)]
    assert not any(np.isnan(mask_constant_regions(1.0 * image[None])).any() for image in images)


@pytest.mark.parametrize("value", [0, 100, np.nan])
@pytest.mark.parametrize("lazy", [False, True])
def test_missing_for_a_model(value, lazy):
    image = STACK.astype(float if np.isnan(value) else "u1")
    image[:, 10:20, 10:20] = value
    holes = np.isnan(image) | (image == value)
    given = dask.array.from_array(image, (2, 30, 30)) if lazy else image
    result = np.asarray(tv().denoise(given, axes="SYX", missing=value))
    assert np.array_equal(np.isnan(result) | (result.astype(image.dtype) == value), holes)
    assert np.abs(result - tv(dimensions=2).denoise(np.ma.masked_array(image, holes)))[~holes].max() <= 2


def test_a_lazy_array_in_tiles_with_named_axes(monkeypatch):
    image = np.tile(np.array([RGB, RGB[::-1]]), (1, 1, 5, 1)).transpose(3, 1, 0, 2)
    expected = tv().denoise(image, axes="CYTX", missing=0)
    monkeypatch.setattr(ds.Model, "most_samples", 50_000)
    result = tv().denoise(dask.array.from_array(image, 40), axes="CYTX", missing=0).compute()
    assert np.abs(result - expected).max() < 0.3


def test_the_black_border_of_a_rotated_photograph_stays_black():
    image = Image.fromarray(noisy(data.coffee()[::3, 100:500:3])).rotate(20)
    border = np.asarray(Image.new("L", image.size, 1).rotate(20)) == 0
    assert not auto(image)[border].any()


def test_holes_of_four_pixels(rng):
    image, lines = np.uint16(rng.normal(1300.0 + GREY[:, :64], 15)), np.arange(64) % 16 // 2 == 4
    image[np.ix_(lines, lines)] = 0
    assert_same(auto(image), auto(image, missing=0))
