"""`ds.denoise`: what it chooses, what it says, and what it keeps."""

import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, maximum_filter
from skimage import data

import dynsamp as ds
from dynsamp.auto import candidates, check
from dynsamp.auto.denoise import Automatic
from dynsamp.benchmark.noise_kinds import LEVELS, NOISES, SCENES, case, gains, summary
from dynsamp.noise.stripes import stripes_in
from dynsamp.priors.prior import Request

CLEAN = ds.brain_slices(8)
NOISY = ds.add_noise(CLEAN, gaussian=0.05, seed=0)
COLOUR = data.astronaut()[30:126, 180:276] / 255


def one_step(image, **options):
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ds.denoise(image, say=said.append, **options)
    return result, " ".join(said), " ".join(str(warning.message) for warning in caught)


HOT = np.where(np.random.default_rng(0).random(CLEAN[4].shape) < 0.001, 5, NOISY[4])
ONE_STEP = {
    "white": (CLEAN[4], NOISY[4], "filters", 6),
    "colour": (COLOUR, ds.add_noise(COLOUR, gaussian=0.1, seed=0), "filters", 7),
    "volume": (CLEAN[:, :60, :60], NOISY[:, :60, :60], "filters", 6),
    "hot pixels": (CLEAN[4], HOT, "outliers. Chose the filters", 15),
    "pure noise": (0 * CLEAN[4], NOISY[4] - CLEAN[4], "filters", 13),
    "small": (CLEAN[4, :60, :60], NOISY[4, :60, :60], "filters", 4),
    "salt and pepper": (CLEAN[4], ds.add_noise(CLEAN[4], salt_and_pepper=0.1, seed=0), "% outliers", 17),
    "dense": (CLEAN[4], ds.add_noise(CLEAN[4], salt_and_pepper=0.4, seed=0), "% outliers", 17),
    "both": (CLEAN[4], ds.add_noise(NOISY[4], salt_and_pepper=0.1, seed=0), "% outliers. Chose the", 13),
}


@pytest.mark.parametrize(("clean", "noisy", "choice", "gain"), ONE_STEP.values(), ids=ONE_STEP)
def test_one_step_picks_a_method_and_says_so(clean, noisy, choice, gain):
    result, said, warned = one_step(1000 * noisy + 50)
    assert choice in said and "because" in said and "gain" in said and not warned
    assert ds.psnr(clean, (result - 50) / 1000, 1) > ds.psnr(clean, noisy, 1) + gain


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.full((64, 64), 7, np.uint8), "no detectable noise"),
        (data.shepp_logan_phantom(), "no detectable noise"),
        (NOISY[4, :8, :8], "too small"),
    ],
)
def test_one_step_leaves_these_alone(image, message):
    result, said, warned = one_step(image)
    assert np.array_equal(result, image) and result is not image and message in warned and not said


def test_a_blank_gutter_and_hot_pixels_in_a_small_image():
    def with_gutter(image):
        return np.concatenate([image[:, :75], np.zeros((150, 60)), image[:, 75:]], axis=1)

    assert ds.psnr(with_gutter(CLEAN[4]), one_step(with_gutter(NOISY[4]))[0]) > 32
    small = NOISY[4, :60, :60].copy()
    small[30, 30] = 5
    assert one_step(small)[0].max() < 1


def test_a_quiet_channel_beside_a_noisy_one_is_not_made_worse():
    clean = np.stack([CLEAN[4], CLEAN[2].T, 0 * CLEAN[4]], -1)
    noisy = clean + np.random.default_rng(0).normal(0, [0.2, 0.01, 0], clean.shape)
    result = one_step(noisy)[0]
    assert np.all(np.std(result - clean, axis=(0, 1)) <= np.std(noisy - clean, axis=(0, 1)))


@pytest.mark.parametrize("clean", [CLEAN[4], data.grass()[:128, :128] / 255])
def test_a_clean_textured_image_is_not_changed_in_silence(clean):
    result, _, warned = one_step(clean)
    assert warned and ds.psnr(clean, result) > 32


@pytest.fixture(scope="module")
def grid():
    """Each scene with each noise, at one of the three levels."""
    places = [(scene, noise) for scene in SCENES for noise in NOISES]
    return [gains(*place, LEVELS[k % 3], seed=0) for k, place in enumerate(places)]


def test_no_image_of_the_grid_is_made_worse_and_nearly_all_are_level_with_the_blur(grid):
    found = summary(grid)
    assert found["worse"] == 0 and found["level with the blur"] >= 0.95 and found["over the blur"] > 2


def test_the_estimated_gains_of_the_grid_are_close(grid):
    found = summary(grid)
    assert found["estimates"] >= 3 and found["within"]["1.5"] >= 0.9


def test_the_check_catches_a_noise_estimate_that_is_far_too_low(monkeypatch):
    measure = candidates.noise_spectra
    monkeypatch.setattr(
        candidates, "noise_spectra", lambda *given: [s._replace(variance=s.variance / 100) for s in measure(*given)]
    )
    photons = np.random.default_rng(0).poisson(3 * CLEAN[4]) / 3
    result, said, _ = one_step(photons)
    assert ds.psnr(CLEAN[4], result) > ds.psnr(CLEAN[4], gaussian_filter(photons, 2)) - 0.3
    assert "a blur" in said and "cannot be known" in said


@pytest.mark.parametrize("factor", [0.01, 0.3, 3, 30])
@pytest.mark.parametrize("noisy", [NOISY[4], ds.add_noise(CLEAN[4], poisson=3, seed=0)], ids=["white", "photons"])
def test_with_a_wrong_estimate_the_result_keeps_half_the_gain_of_a_tuned_blur(monkeypatch, noisy, factor):
    measure = candidates.noise_spectra
    monkeypatch.setattr(
        candidates, "noise_spectra", lambda *given: [s._replace(variance=factor * s.variance) for s in measure(*given)]
    )
    blur = max(ds.psnr(CLEAN[4], gaussian_filter(noisy, width)) for width in np.geomspace(0.5, 4, 13))
    assert ds.psnr(CLEAN[4], one_step(noisy)[0]) > (blur + ds.psnr(CLEAN[4], noisy)) / 2


def test_what_is_not_expected_to_help_is_not_written(monkeypatch):
    monkeypatch.setattr(check, "LEAST_GAIN", 100)
    result, said, warned = one_step(NOISY[4])
    assert np.array_equal(result, NOISY[4]) and "Chose not to smooth" in said and "not smoothed" in warned


@pytest.mark.parametrize("mean", [0.05, 0.3, 3])
def test_photons_above_a_baseline_are_all_kept(mean):
    rng = np.random.default_rng(0)
    shot = rng.normal(100 + 200 * rng.poisson(mean * CLEAN[4] / CLEAN[4].mean()), 3)
    result, said, _ = one_step(shot)
    assert (result - 100).sum() == pytest.approx((shot - 100).sum(), rel=0.02) and "outliers" not in said


@pytest.mark.parametrize("looks", [1, 4])
def test_speckle_stays_positive_and_keeps_the_mean_of_each_field(looks):
    fields = np.kron([[0.01, 0.1], [0.03, 0.3]], np.ones((80, 80)))
    fields[20::40, 20::40] = 15
    shot = fields * np.random.default_rng(0).gamma(looks, 1 / looks, fields.shape)
    result = one_step(shot)[0]
    assert result.min() > 0
    for value in (0.01, 0.03, 0.1, 0.3):
        assert result[fields == value].mean() == pytest.approx(shot[fields == value].mean(), rel=0.05)


def test_bright_targets_in_speckle_do_not_bleed_into_dark_fields():
    fields = np.kron([[0.01, 0.1], [0.03, 0.3]], np.ones((80, 80)))
    targets = maximum_filter(np.pad([[1]], (20, 19)), 3) > 0
    fields[np.tile(targets, (4, 4))] = 15
    shot = fields * np.random.default_rng(0).gamma(4, 1 / 4, fields.shape)
    result, dark = one_step(shot)[0], fields == 0.01
    assert np.sqrt(np.mean((10 * np.log10(result / fields)) ** 2)) < 0.5
    assert result[dark].mean() == pytest.approx(shot[dark].mean(), rel=0.02)


def test_small_print_keeps_its_ink():
    clean, noisy = case("print", "white", 0.02, seed=0)
    result, said, _ = one_step(noisy)
    assert np.sum((0.9 - result)[clean < 0.5]) == pytest.approx(np.sum((0.9 - clean)[clean < 0.5]), rel=0.01)
    assert "outliers" not in said


def star_field(flux):
    stars = np.zeros((160, 160))
    stars[10::20, 10::20] = flux
    stars = 200 + gaussian_filter(stars, 1.3)
    return stars, np.random.default_rng(0).normal(stars, 15)


def test_faint_stars_draw_a_warning_and_bright_ones_keep_their_flux():
    assert "faint point sources" in one_step(star_field(400)[1])[2]
    stars, shot = star_field(20_000)
    result, _, warned = one_step(shot)
    assert (result - 200)[stars > 210].sum() == pytest.approx((stars - 200)[stars > 210].sum(), rel=0.02) and not warned


def test_hot_pixels_on_the_flank_of_a_star():
    stars, shot = star_field(20_000)
    hot = np.zeros(stars.shape)
    hot[12::40, 11::40] = hot[3::17, 5::13] = 1
    assert np.abs(one_step(shot + 6000 * hot)[0] - stars).max() < 600


@pytest.mark.parametrize("axis", [0, 1])
def test_stripes_are_named_and_removed(axis):
    stripes = np.expand_dims(np.random.default_rng(1).normal(0, 0.04, 150), axis)
    result, said, _ = one_step(NOISY[4] + stripes)
    assert "stripes" in said and np.std((result - CLEAN[4]).mean(axis)) < 0.4 * 0.04


def test_one_strong_stripe_is_not_taken_for_an_edge():
    """If only one side of it is, a step is left in the picture."""
    clean, noisy = case("photograph", "stripes", 0.15, seed=1)
    assert np.abs(np.diff((noisy - stripes_in(noisy) - clean).mean(axis=1))).max() < 0.15


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_units_and_the_workers_do_not_matter(unit):
    one, two = (one_step(unit * NOISY[4], workers=workers)[0] for workers in (1, 2))
    assert np.array_equal(one, two) and np.std(one / unit - one_step(NOISY[4])[0]) < 0.01 * 0.05


@pytest.mark.parametrize("shape", [(16, 16), (17, 301), (2, 40, 40), (40, 3, 40), (33, 35, 37), (30, 30, 1)])
def test_awkward_shapes(shape):
    ramp = np.indices(shape).sum(axis=0) / 20
    noisy = np.random.default_rng(0).normal(ramp, 0.3)
    assert np.std(one_step(noisy)[0] - ramp) < 0.5 * 0.3


def test_slices_that_are_far_apart_do_not_spill_into_each_other():
    clean = ds.brain_slices(24)[:, 30:110, 30:110]
    noisy = ds.add_noise(clean, gaussian=0.05, seed=0)
    filters = candidates.Filtering.of(noisy[None], np.zeros((1, *noisy.shape), bool), seed=0)
    assert ds.psnr(clean, one_step(noisy)[0]) > ds.psnr(clean, filters(noisy[None], Request())[0]) - 0.1


def test_a_large_image_is_cut_into_tiles(monkeypatch):
    clean = np.tile(CLEAN[4], (2, 3))
    noisy = ds.add_noise(clean, poisson=30, seed=0)
    whole = one_step(noisy)[0]
    monkeypatch.setattr(Automatic, "most_samples", 80_000)
    tiled = one_step(noisy)[0]
    assert not np.array_equal(tiled, whole) and ds.psnr(clean, tiled) > ds.psnr(clean, whole) - 0.05


@pytest.mark.parametrize("smear", [1, 2])
def test_photons_that_a_scan_has_smeared_along_the_rows(smear):
    truth, photons = (
        gaussian_filter(each, (0, smear)) for each in (CLEAN[4], ds.add_noise(CLEAN[4], poisson=0.3, seed=0))
    )
    best = max(ds.psnr(truth, gaussian_filter(photons, width)) for width in (3, 4, 6, 8, 11))
    assert ds.psnr(truth, one_step(photons)[0]) > best - 1


def test_one_hot_pixel_on_black_is_removed_without_a_warning():
    result, said, warned = one_step(np.pad([[1.0]], 30))
    assert not result.any() and "outliers" in said and not warned
