"""The estimate against the noise that was really added."""

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter
from skimage import data

import dynsamp as ds

SLICES = ds.brain_slices(40)
CAMERA = data.camera().reshape(256, 2, 256, 2).mean(axis=(1, 3)) / 255
COLOUR = data.astronaut()[:200, 150:350] / 255


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def blurred(shape, widths):
    noise = gaussian_filter(white(shape), widths, mode="wrap")
    return noise / noise.std()


def neighbour_correlation(noise, axis):
    return np.mean(noise * np.roll(noise, 1, axis)) / noise.var()


@pytest.mark.parametrize("name", ["camera", "grass", "brick", "gravel"])
def test_texture_does_not_pass_for_noise(name):
    clean = getattr(data, name)()
    noise = ds.estimate_noise(clean + 25 * white(clean.shape))
    assert noise.white and noise.level == pytest.approx(25, rel=0.05)


def test_a_textured_object_makes_no_hump_in_the_curve():
    aliased = data.camera()[::2, ::2] / 255  # its lawn, at middle grey, is nearly white noise
    noise = ds.estimate_noise(aliased + 0.05 * white(aliased.shape))
    assert np.sqrt(noise.variance([0.1, 0.55, 0.8])) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("waves", [(1.3, 0.9), (0, 2.0), (2.9, 2.5)])
def test_a_grating_does_not_pass_for_noise(waves):
    grating = np.sin(np.tensordot(waves, np.indices((128, 128)), 1))
    assert ds.estimate_noise(4 * grating + white(grating.shape)).level == pytest.approx(1, rel=0.05)


def drawn(kind):
    if kind == "lines":
        return 50 + 150 * np.maximum(np.eye(128) + np.eye(128, k=20), np.arange(128)[:, None] % 16 == 0)
    page = Image.new("L", (192, 128), 220)
    for row in range(0, 128, 14):
        ImageDraw.Draw(page).text((2, row), "The quick, brown fox jumps over it. 1.23", fill=40)
    return np.array(page, float) if kind == "print" else 255.0 - np.array(page)


@pytest.mark.parametrize("kind", ["lines", "print", "white on black"])
def test_strokes_are_neither_noise_nor_salt_and_pepper(kind):
    clean, noise = ds.estimate_noise(drawn(kind)), ds.estimate_noise(drawn(kind) + 4 * white(drawn(kind).shape))
    assert clean.level < 1 and clean.outliers < 0.001
    assert noise.level == pytest.approx(4, rel=0.35) and noise.outliers < 0.001


def test_stars_lone_photons_and_clipping_are_not_outliers():
    rng = np.random.default_rng(0)
    stars = gaussian_filter(3000.0 * (rng.random((128, 128)) < 0.005), 0.5) + 100
    for image in (
        rng.poisson(stars),
        rng.poisson(0.1 * CAMERA),
        np.clip(2 * CAMERA - 0.3 + 0.06 * white((256, 256)), 0, 1),
    ):
        assert ds.estimate_noise(image).outliers < 3e-4


def test_a_doubtful_estimate_says_so():
    assert "hard to tell apart" in repr(ds.estimate_noise(data.grass()[:128, :128]))


@pytest.mark.parametrize("photons", [3, 30, 200])
def test_photon_noise_with_read_noise(photons):
    read = 0.3 / photons**0.5
    noise = ds.estimate_noise(ds.add_noise(CAMERA, poisson=photons, gaussian=read, seed=0))
    brightness = np.array([0.2, 0.5, 0.8])
    assert np.sqrt(noise.variance(brightness)) == pytest.approx(np.sqrt(brightness / photons + read**2), rel=0.1)
    assert not noise.outliers > 1e-3


@pytest.mark.parametrize("widths", [(0.7, 0.7), (0, 0.8)])
def test_correlated_noise_and_more_of_it(widths):
    added = 0.08 * blurred(CAMERA.shape, widths)
    noise = ds.estimate_noise(CAMERA + added)
    drawn = noise.sample(CAMERA, seed=1)
    assert noise.level == pytest.approx(0.08, rel=0.1) and drawn.std() == pytest.approx(noise.level, rel=0.03)
    for axis in (0, 1):
        assert abs(noise.correlation[axis] - neighbour_correlation(added, axis)) < 0.08
        assert abs(noise.correlation[axis] - neighbour_correlation(drawn, axis)) < 0.03


def test_a_volume_that_is_correlated_across_its_slices():
    clean = SLICES[:, 20:80, 20:80]
    added = 0.1 * blurred(clean.shape, (0.7, 0, 0))
    noise = ds.estimate_noise(clean + added)
    assert noise.level == pytest.approx(0.1, rel=0.1)
    assert np.abs(np.subtract(noise.correlation, [neighbour_correlation(added, k) for k in range(3)])).max() < 0.1


@pytest.mark.parametrize("mixing", [np.diag([1.0, 2, 4]), 0.3 * np.eye(3) + 1, np.eye(3) + 0.3])
def test_channels(mixing):
    added = 0.04 * white(COLOUR.shape) @ mixing
    noise = ds.estimate_noise(np.moveaxis(COLOUR + added, -1, 0), channel_axis=0)
    drawn = noise.sample(np.moveaxis(COLOUR, -1, 0), seed=1).reshape(3, -1)
    assert drawn.std(axis=1) == pytest.approx(added.std(axis=(0, 1)), rel=0.07)
    assert np.abs(noise.channel_correlation - np.corrcoef(added.reshape(-1, 3).T)).max() < 0.07
    assert np.abs(noise.channel_correlation - np.corrcoef(drawn)).max() < 0.02


def test_a_blank_channel_and_grey_stored_as_colour():
    noisy = CAMERA + 0.05 * white(CAMERA.shape)
    for channels, expected in [([noisy, 0 * noisy], [0.05, 0]), ([noisy] * 3, [0.05] * 3)]:
        image = np.stack(channels, -1)
        drawn = ds.estimate_noise(image, channel_axis=-1).sample(image, seed=0)
        assert drawn.std(axis=(0, 1)) == pytest.approx(expected, rel=0.07, abs=1e-5)


SPOILERS = {
    "clipped highlights": lambda f: np.minimum(f, 0.7),
    "black padding": lambda f: np.pad(f, 200),
    "grey padding": lambda f: np.pad(f, 101, constant_values=0.5),
    "a round mask": lambda f: np.where(np.hypot(*(np.indices(f.shape) - 128)) < 100, f, -1000),
    "hot pixels": lambda f: np.where(white(f.shape, 1) > 2.5, 50 + 10 * white(f.shape, 2), f),
    "one very hot pixel": lambda f: np.where(np.arange(f.size).reshape(f.shape) == 999, 1e4, f),
    "salt and pepper": lambda f: ds.add_noise(f, salt_and_pepper=0.05, seed=1),
}


@pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)
def test_what_must_not_mislead_it(spoil):
    assert ds.estimate_noise(spoil(CAMERA + 0.05 * white(CAMERA.shape))).level == pytest.approx(0.05, rel=0.07)


@pytest.mark.parametrize(("scale", "offset"), [(255, 0), (4000, -1000), (1e-9, 0), (100, 1e9)])
def test_it_is_in_the_images_own_units(scale, offset):
    noisy = ds.add_noise(CAMERA, poisson=50, seed=0)
    noise = ds.estimate_noise(scale * noisy + offset)
    assert noise.level == pytest.approx(scale * ds.estimate_noise(noisy).level, rel=0.01)
    assert f"{noise.level:.3g}" in repr(noise) and "depends on the brightness" in repr(noise)


def test_a_dark_ground_does_not_dilute_the_effective_level():
    scenes = CAMERA, np.pad(CAMERA, ((0, 0), (0, 512)), constant_values=0.01)
    alone, diluted = (ds.estimate_noise(ds.add_noise(scene, poisson=50, seed=0)) for scene in scenes)
    assert diluted.level < 0.7 * alone.level
    assert diluted.effective_level == pytest.approx(alone.effective_level, rel=0.07)


@pytest.mark.parametrize(
    "image",
    [np.zeros((40, 40)), data.shepp_logan_phantom(), data.checkerboard(), np.add.outer(*[np.arange(99.0) ** 1.5] * 2)],
)
def test_no_detectable_noise(image):
    noise = ds.estimate_noise(image)
    assert noise.level == 0 and "No detectable noise" in repr(noise) and not noise.sample(image).any()
    assert noise.plot().png()


@pytest.mark.parametrize("seed", range(24))
def test_any_shape_and_content_gives_a_finite_estimate(seed):
    rng = np.random.default_rng(seed)
    shape = [*rng.integers(16, 50, 2), *rng.integers(1, 9, rng.integers(2))]
    shape = (rng.integers(1, 5), *rng.permutation(shape))
    image = gaussian_filter(rng.standard_normal(shape), rng.choice([0, 0.7, 3]))
    image = [image, image > 0, rng.poisson(np.abs(image)), image.round(1), image.clip(0)][seed % 5]
    noise = ds.estimate_noise(image, channel_axis=0)
    assert 0 <= noise.level <= 2 * image.std() and np.isfinite(noise.sample(image, seed)).all() and repr(noise)


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.ones((8, 8)), "too small"),
        (COLOUR, "channel_axis"),
        (np.full((20, 20), np.nan), "NaN"),
        (np.ones(99), "axes"),
    ],
)
def test_bad_images(image, message):
    with pytest.raises(ValueError, match=message):
        ds.estimate_noise(image)
