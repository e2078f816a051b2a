"""`ds.denoise` on frames that may share: what it gains, what it must not lose, and when it declines."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, gaussian_filter1d, rotate, shift

import dynsamp as ds
from dynsamp.auto import stacks
from dynsamp.data.scenes import dead_leaves, scene
from dynsamp.data.stacks import diffusion_series, spectra, time_lapse, with_rician_noise

Y, X = np.indices((64, 64))


def spot(row, column, width):
    return np.exp(-((Y - row) ** 2 + (X - column) ** 2) / (2 * width**2))


def denoise(stack, axes="TYX", **options):
    "The result, and all that was said."
    lines = []
    return ds.denoise(stack, axes=axes, say=lines.append, workers=1, **options), " ".join(lines)


def gain(clean, before, after):
    return 10 * np.log10(np.nanmean((before - clean) ** 2) / np.nanmean((after - clean) ** 2))


def gain_over_alone(clean, noisy, result, **options):
    "On three of the frames."
    some = np.s_[1 :: len(clean) // 3]
    return gain(clean[some], denoise(noisy[some], "S" + "ZYX"[4 - clean.ndim :], **options)[0], result[some])


def best_truncation(clean, noisy):
    "Plain PCA, at the rank that the truth shows to be best."
    means = noisy.mean(axis=tuple(range(1, noisy.ndim)), keepdims=True)
    left, values, right = np.linalg.svd((noisy - means).reshape(len(noisy), -1), full_matrices=False)
    results = (means + (left[:, :k] * values[:k] @ right[:k]).reshape(noisy.shape) for k in range(1, 20))
    return min(results, key=lambda result: np.mean((result - clean) ** 2))


@pytest.fixture
def film(rng):
    return time_lapse(24, 64, rng)


@pytest.mark.parametrize("kind", ["time-lapse", "spectra", "diffusion"])
def test_sharing_beats_each_frame_alone_and_plain_pca(rng, kind):
    if kind == "diffusion":
        noisy = with_rician_noise(clean := diffusion_series(40, (8, 24, 24), rng), 0.04, rng)
    else:
        clean = time_lapse(32, 64, rng) if kind == "time-lapse" else spectra(60, 48, rng)
        noisy = rng.poisson(60 * clean) / 60
    result, said = denoise(noisy, "T" + "ZYX"[4 - clean.ndim :])
    assert "Shared between the frames" in said and gain_over_alone(clean, noisy, result) > 3
    assert gain(clean, best_truncation(clean, noisy), result) > 0.5


EVENTS = {
    "molecule": lambda row, column: spot(row, column, 1.2),
    "spark": lambda row, column: spot(row, column, 2.5),
    "square": lambda row, column: 1.0 * ((abs(Y - row) < 2) & (abs(X - column) < 2)),
    "cell": lambda row, column: 1.0 * (np.hypot(Y - row, X - column) < 6),
}


@pytest.mark.parametrize("drift", [0, 0.5])
@pytest.mark.parametrize("kind", EVENTS)
def test_an_event_in_one_frame_keeps_its_amplitude_and_stays_in_it(rng, kind, drift):
    clean = 20 * time_lapse(24, 64, rng, drift)
    events = {3 + 5 * k: EVENTS[kind](16 + 32 * (k // 2), 16 + 32 * (k % 2)) for k in range(4)}
    noisy = rng.normal(clean)
    for frame, event in events.items():
        noisy[frame] += 5 * event
    extra = denoise(noisy)[0] - clean
    before, kept, after = (
        [np.sum(extra[t + k] * e) / np.sum(5 * e * e) for t, e in events.items()] for k in (-1, 0, 1)
    )
    assert np.mean(kept) > 0.85 and np.abs([before, after]).max() < 0.1


def test_an_event_on_an_empty_background(rng):
    noisy = rng.normal(size=(16, 64, 64))
    noisy[7] += 5 * (event := spot(30, 30, 1.5))
    result, said = denoise(noisy)
    assert np.sum(result[7] * event) > 0.9 * np.sum(noisy[7] * event) and "Brief events left as measured" in said


def test_a_bright_pixel_in_one_frame_is_not_subtracted_from_the_others(rng, film):
    noisy = rng.normal(film, 0.05)
    noisy[5, 20, 20] += 10
    assert np.abs(np.delete(denoise(noisy)[0] - film, 5, axis=0)[:, 20, 20]).max() < 0.05


@pytest.mark.parametrize("photons", [3, 50])
def test_the_trace_of_a_region_is_unbiased(rng, photons):
    cell = np.hypot(Y - 24, X - 36) < 10
    activity = np.exp(-(np.arange(100) % 25) / 5)
    clean = photons * (time_lapse(100, 64, rng, drift=0) + (0.5 + activity[:, None, None]) * cell)
    result = denoise(noisy := rng.poisson(clean))[0]
    for region in (cell, ~cell, X < 20):
        assert result[:, region].mean() == pytest.approx(noisy[:, region].mean(), rel=0.01)
    assert np.polyfit(clean[:, cell].mean(axis=1), result[:, cell].mean(axis=1), 1)[0] == pytest.approx(1, abs=0.04)


def test_jitter_is_followed_and_put_back(rng):
    image = gaussian_filter(dead_leaves((96, 96), rng, 1, 20)[0], 0.6)
    clean = np.array([shift(image, rng.uniform(-6, 6, 2))[16:80, 16:80] for _ in range(18)])
    result, said = denoise(noisy := rng.normal(clean, 0.06))
    assert "Followed a drift" in said and gain_over_alone(clean, noisy, result) > 2


@pytest.mark.parametrize("speed", [0.5, 2, 7])
def test_a_moving_spot_is_not_smeared(rng, speed):
    track = np.array([spot(30, 6 + speed * k % 52, 2) for k in range(24)])
    clean = 20 * time_lapse(24, 64, rng, drift=0) + 6 * track
    result = denoise(rng.normal(clean))[0]
    assert abs(np.sum((result - clean) * track) / np.sum(6 * track**2)) < 0.1


def test_noise_that_one_frame_cannot_show(rng, film):
    noise = gaussian_filter(rng.standard_normal(film.shape), (0, 1.2, 1.2), mode="wrap")
    result, said = denoise(noisy := film + 0.05 * noise / noise.std())
    assert "correlated noise" in said and float(said.split("level ")[1].split()[0].rstrip(".")) == pytest.approx(
        0.05, rel=0.12
    )
    assert gain_over_alone(film, noisy, result) > 3


def test_a_fixed_pattern_is_not_kept_as_the_scene(rng, film):
    pattern = rng.normal(0, 0.04, (64, 64))
    with pytest.warns(UserWarning, match="removed a fixed pattern"):
        result, said = denoise(rng.normal(film, 0.05) + pattern)
    assert "a fixed pattern" in said and np.mean((result - film) * pattern) < 0.15 * pattern.var()


@pytest.mark.parametrize("kind", ["speckle", "stars"])
def test_fine_detail_that_stands_still_is_kept(rng, kind):
    points = rng.normal(size=(64, 64)) if kind == "speckle" else 20.0 * (rng.random((64, 64)) < 0.01)
    clean = np.broadcast_to(gaussian_filter(8 * points, 0.45), (24, 64, 64))
    noisy = rng.normal(clean)
    assert gain(clean, noisy, denoise(noisy)[0]) > 10


def test_saturation_that_comes_and_goes(rng):
    clean = ds.brain_slices(3)[1, 40:104, 40:104] * rng.uniform(0.85, 1.15, (16, 1, 1))
    top = np.quantile(clean, 0.8)
    noisy, clean = np.minimum(rng.normal(clean, 0.02), top), np.minimum(clean, top)
    assert gain_over_alone(clean, noisy, denoise(noisy)[0]) > 2


def test_a_fault_in_one_frame(rng, film):
    noisy = rng.normal(film, 0.05)
    striped, cut = noisy.copy(), noisy.copy()
    striped[3] += rng.normal(0, 0.08, 64)
    cut[3, 32:] = 0
    assert gain(film[3], striped[3], denoise(striped)[0][3]) > 6
    assert gain(film[3, :32], cut[3, :32], denoise(cut)[0][3, :32]) > 12


def test_bands_of_unequal_noise(rng):
    clean, levels = spectra(48, 48, rng), np.geomspace(0.01, 0.1, 48)[:, None, None]
    result, said = denoise(noisy := rng.normal(clean, levels), "CYX")
    assert "depends on the band" in said and gain(clean[:6], noisy[:6], result[:6]) > 3
    assert gain(clean[-6:], noisy[-6:], result[-6:]) > 15


def test_few_photons_are_not_taken_for_events(rng):
    clean = time_lapse(40, 64, rng, drift=0)
    result = denoise(noisy := rng.poisson(clean))[0]
    assert result.max() < 2 and gain_over_alone(clean, noisy, result) > 2


DECLINED = {
    "nothing in common": lambda rng, film: rng.normal([scene((64, 64), rng)[0] for _ in range(5)], 0.05),
    "no gain": lambda rng, film: rng.normal(ds.brain_slices()[20:60:8, 30:126, 30:126], 0.05),
    "change too much": lambda rng, film: rng.normal(
        [rotate(ds.brain_slices(3)[1], 3 * k, reshape=False)[30:120, 30:120] for k in range(8)], 0.004
    ),
    "not independent": lambda rng, film: film[:8] + gaussian_filter1d(rng.normal(0, 0.1, (8, 64, 64)), 1, axis=0),
    "no noise could be measured": lambda rng, film: rng.normal(film[:2], 0.05).repeat(2, axis=0),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("reason", DECLINED)
def test_frames_that_should_not_share_come_out_as_they_would_alone(rng, film, reason):
    result, said = denoise(noisy := DECLINED[reason](rng, film))
    assert "Did not share" in said and reason in said
    assert np.array_equal(result, [denoise(frame, "YX")[0] for frame in noisy])


def test_sharing_can_be_turned_off(rng, film):
    noisy = rng.normal(film[:3], 0.05)
    alone = [denoise(frame, "YX")[0] for frame in noisy]
    assert np.array_equal(denoise(noisy, independent=True)[0], alone) and np.array_equal(
        denoise(noisy, "SYX")[0], alone
    )
    model = ds.Model({"gaussian": 1000}, dimensions=2)
    assert np.array_equal(model.denoise(noisy, axes="TYX"), [model.denoise(frame) for frame in noisy])


def test_the_order_of_the_axes_and_the_workers_do_not_matter(rng, film):
    noisy = rng.normal(np.array([film, film[:, ::-1]]), 0.05)
    first, second = (denoise(stack)[0] for stack in noisy)
    for axes, order in {"STYX": (0, 1, 2, 3), "YXCT": (2, 3, 0, 1), "TTYX": (1, 0, 2, 3)}.items():
        assert np.array_equal(denoise(noisy.transpose(order), axes)[0], np.transpose([first, second], order))
    assert np.array_equal(denoise(np.moveaxis(noisy[0], 0, -1), "YXC")[0], np.moveaxis(first, 0, -1))
    assert np.array_equal(ds.denoise(noisy[0], axes="TYX", workers=2, say=len), first)


@pytest.mark.parametrize(("factor", "offset"), [(1e-100, 0), (1e100, 0), (1, 1e7)])
def test_the_units_do_not_matter(rng, film, factor, offset):
    noisy = rng.normal(film, 0.05)
    assert np.std((denoise(factor * noisy + offset)[0] - offset) / factor - denoise(noisy)[0]) < 0.01 * 0.05


def test_missing_pixels_and_blank_frames_stay_and_do_no_harm(rng, film):
    noisy = rng.normal(film, 0.05)
    holed = np.where(rng.random(film.shape) < 0.05, -9, noisy)
    holed[4], holed[9], holed[12, 10:40, 20:50] = -9, 0.5, -9
    result = denoise(holed, missing=-9)[0]
    known = holed == noisy
    assert np.array_equal(result[~known], holed[~known])
    assert gain(film[known], denoise(noisy)[0][known], result[known]) > -1.5


@pytest.mark.parametrize("shape", [(2, 40, 40), (30, 8, 8), (30, 4, 40), (100, 9, 9), (12, 2, 20, 20), (12, 6, 6, 6)])
def test_small_stacks(rng, shape):
    clean = np.broadcast_to(gaussian_filter(rng.normal(0, 10, shape[1:]), 1.5), shape)
    noisy = rng.normal(clean)
    assert gain(clean, noisy, denoise(noisy, "T" + "ZYX"[4 - len(shape) :])[0]) > 4


def test_windows_leave_no_seams_in_time(rng):
    still = 2 * ds.brain_slices(3)[1, 10:74, 40:104]
    assert len(stacks.stack_windows((1, 250, 64, 64))) == 3
    result = denoise(rng.normal(still, 0.1, (250, 64, 64)))[0].reshape(250, -1)
    # Each frame has a gain and an offset of its own. At a hard cut, the rest of the error would change in one step.
    plane = np.linalg.qr(np.stack([still.ravel(), np.ones(still.size)], axis=1)).Q
    errors = result - result @ plane @ plane.T
    for cut in (83, 166):
        fade = errors[cut - 10 : cut + 10]
        assert np.abs(np.diff(fade, axis=0)).mean(axis=1).max() < 0.5 * np.abs(fade[-1] - fade[0]).mean()


def test_tiles_leave_no_seams(rng, monkeypatch):
    clean = time_lapse(20, 128, rng)
    whole = denoise(noisy := rng.normal(clean, 0.1))[0]
    monkeypatch.setattr(stacks, "MOST_VALUES", 20 * 80 * 128)
    assert len(stacks.stack_windows((1, *clean.shape))) == 2
    assert gain(clean[:, 48:80], whole[:, 48:80], denoise(noisy)[0][:, 48:80]) > -1


def test_channels_beside_a_blank_one(rng, film):
    noisy = np.stack([rng.normal(film, 0.05), np.ones_like(film)], axis=1)
    result = denoise(noisy, "TCYX")[0]
    assert np.array_equal(result[:, 0], denoise(noisy[:, 0])[0]) and np.all(result[:, 1] == 1)
