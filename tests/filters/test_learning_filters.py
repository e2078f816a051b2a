"""`learn(pairs, prior="filters")`. Most tests stop after a round or two, where the filters already lead."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import dynsamp as ds
from dynsamp.data.patches import Patches
from dynsamp.data.regions import Region
from dynsamp.data.split import split
from dynsamp.learning.learn_patches import warn_of_outliers
from dynsamp.learning.patch_fit import Gain
from dynsamp.learning.validation import validate
from dynsamp.optim.descent import stopped_improving

SLICES = ds.brain_slices(100)
SMALL = SLICES[::20, 40:100, 40:100]


def briefly(pairs, rounds=1, **options):
    with pytest.warns(ds.ConvergenceWarning, match="max_iterations"):
        return ds.learn(pairs, prior="filters", max_iterations=rounds, **options)


def split_of(pairs):
    return split(pairs, lambda k: Region(pairs.name(k), np.stack(pairs[k])[:, None]), np.random.default_rng(0))


def mean_psnr(model, pairs):
    return np.mean([ds.psnr(clean, model.denoise(noisy)) for clean, noisy in pairs])


@pytest.fixture(scope="module")
def one_pair():
    pairs = ds.Pairs.simulated(SLICES[50, 11:139, 11:139], gaussian=0.05)
    return ds.learn(pairs, prior="filters"), ds.learn(pairs), pairs


def test_one_small_pair(one_pair):
    fit, tv, pairs = one_pair
    unseen = ds.Pairs.simulated(SLICES[[5, 20, 80, 95]], gaussian=0.05, seed=1)
    assert fit.converged and mean_psnr(fit.model, unseen) > mean_psnr(tv.model, unseen) + 1
    assert fit.gains["filters"].mean > fit.gains["tv"].mean > 3 and "regions within the one pair" in repr(fit)
    sizes = [step.sample_size for step in fit.history]
    assert sizes == sorted(sizes) and sizes[0] < sizes[-1]
    assert validate(fit, pairs).held_out and len(fit.plot().axes) == 6
    behind = replace(fit, lead=Gain(-2.0, -3.0, -1.5))
    assert "The filters trail" in repr(behind) and "by 2.00 dB (1.50 to 3.00)" in repr(behind)
    assert json.loads(json.dumps(fit.to_dict()))["lead"]["mean"] == fit.lead.mean

    # Stripes that the pair never showed are kept, and twice the noise is still removed.
    y, x = np.mgrid[:64, :64]
    for wave in (np.cos(1.2 * x + 1.2 * y), np.cos(2.2 * x), np.cos(2 * x - y)):
        denoised = fit.model.denoise(ds.add_noise(0.4 + 0.2 * wave, gaussian=0.05, seed=0))
        assert np.sum((denoised - 0.4) * wave) / np.sum(0.2 * wave**2) > 0.75
    louder = ds.Pairs.simulated(SLICES[[20, 80]], gaussian=0.1)
    assert mean_psnr(fit.model, louder) > mean_psnr(tv.model, louder)


def test_a_volume_beats_slice_by_slice():
    clean, unseen = SLICES[10:50, 30:110, 30:110], SLICES[60:90, 40:100, 40:100]
    noisy, test = (ds.add_noise(image, gaussian=0.05, seed=0) for image in (clean, unseen))
    fits = [briefly(ds.Pairs(clean, noisy, spacing=spacing), 2) for spacing in ((1, 1.45, 1.45), None)]
    as_volume, by_slice = (ds.psnr(unseen, fit.model.denoise(test)) for fit in fits)
    assert as_volume > by_slice + 0.5 and len(fits[0].plot().axes) == 6


@pytest.mark.parametrize(("channels", "axis"), [(3, -1), (5, 0)])
def test_channels_in_their_own_units(channels, axis):
    mixed = np.stack([SMALL * (1 + 0.2 * k) for k in range(channels)], axis if axis < 0 else 1)
    fit = briefly(pairs := ds.Pairs.simulated(3000 + 1000 * mixed, gaussian=50, channel_axis=axis))
    assert fit.lead.low > 1 and len(fit.plot().axes) == 6 and validate(fit, pairs).held_out
    clean, noisy = pairs[2]
    assert np.std(fit.model.denoise(noisy) - clean) < 0.4 * 50


def test_two_noisy_shots_are_nearly_as_good_as_a_clean_image():
    first, second = (ds.add_noise(SLICES[::4], gaussian=0.05, seed=seed) for seed in (1, 2))
    unseen = ds.Pairs.simulated(SLICES[[22, 50, 78]], gaussian=0.05, seed=3)
    fits = [briefly(ds.Pairs(target, first), 2) for target in (SLICES[::4], second)]
    by_clean, by_shot = (mean_psnr(fit.model, unseen) for fit in fits)
    assert by_shot > by_clean - 1 and fits[1].gains["filters"].mean < 10 * np.log10(2)
    assert fits[1].model.noise_level == pytest.approx(0.05 * 2**0.5, rel=0.02)


def test_correlated_noise_with_a_direction():
    noise = gaussian_filter(np.random.default_rng(0).normal(0, 0.15, SLICES[::4].shape), (0, 0.3, 1.5))
    pairs = ds.Pairs(SLICES[::4], SLICES[::4] + noise)
    assert briefly(pairs).lead.low > 1
    for data, expected in [(pairs, False), (ds.Pairs.simulated(SMALL, gaussian=0.05), True)]:
        pieces = split_of(data).training
        assert Patches(pieces, 0).transposable is expected
        assert not Patches(pieces, 0, spacing=(2, 1)).transposable


def test_one_seed_one_answer_whatever_the_workers_or_interruptions(tmp_path):
    pairs, path, lines = ds.Pairs.simulated(SMALL, gaussian=0.05), tmp_path / "run.jsonl", []
    expected = briefly(pairs, 2, workers=1)

    def interrupt(text):
        if int(text.split()[0]) > 300:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ds.learn(pairs, prior="filters", checkpoint=path, progress=interrupt, workers=3)
    resumed = briefly(pairs, 2, checkpoint=path, progress=lines.append, workers=2)
    assert resumed.model == expected.model and resumed.to_dict() == expected.to_dict()
    assert lines[-1].startswith(f"{(expected.solves - expected.history[0].solves) // 2} of")
    with pytest.raises(ValueError, match="prior='filters', not 'tv'"):
        ds.learn(pairs, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-1000])
    assert briefly(pairs, 1, checkpoint=path).curve == expected.curve[:1] != briefly(pairs, 1, seed=1).curve


def test_a_huge_database_is_read_only_in_part():
    class Endless:
        read = set()

        def __len__(self):
            return 10**7

        def __getitem__(self, k):
            self.read.add(k)
            return SMALL[k % 5]

    fit = briefly(ds.Pairs.simulated(Endless(), gaussian=0.05))
    assert len(Endless.read) < 130 and "a validation set of 12 pairs" in fit.comparison


@pytest.mark.parametrize("count", [1, 3, 19, 20])
def test_nothing_held_out_is_learned_on(count):
    clean = np.arange(count * 40 * 50.0).reshape(count, 40, 50)  # every pixel has a value of its own
    data = split_of(ds.Pairs(list(clean), list(clean + 1)))
    learned, aside = (np.concatenate([r.pixels[0].ravel() for r in part]) for part in (data.training, data.validation))
    assert np.array_equal(np.sort(np.concatenate([learned, aside])), clean.ravel()) and len(data.validation) >= 4


def test_padding_without_noise_is_neither_learned_on_nor_scored():
    clean = np.pad(SLICES[50, 35:115, 35:115], 90)
    fit = briefly(ds.Pairs(clean, np.where(clean > 0, ds.add_noise(clean, gaussian=0.05, seed=0), 0)))
    assert fit.lead.mean > 0.5 and all(region.has_noise for region in fit.validation_set)


def test_hot_pixels_draw_a_warning_that_names_their_pair():
    noisy = ds.add_noise(SMALL, gaussian=0.05, seed=0)
    noisy[3, 10, ::20] = 20
    with pytest.warns(UserWarning, match="9.% of the noise's power.*pair 3") as caught:
        briefly(ds.Pairs(SMALL, noisy), data_range=1)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("photons", [0.5, 30])
def test_photon_noise_is_not_taken_for_hot_pixels(photons):
    noisy = np.random.default_rng(0).poisson(photons * SLICES[50]) / photons
    with warnings.catch_warnings(action="error"):
        warn_of_outliers([Region("slice", np.stack([SLICES[50], noisy])[:, None])])


def test_the_stopping_rule():
    assert stopped_improving([5, 4, 4, 4, 4, 4, 4, 5.09]) and not stopped_improving([5, 4, 4, 4, 5.2, 4, 4, 4])
    assert not stopped_improving([5] * 7)


@pytest.mark.parametrize(
    "option",
    [{"noise": "poisson"}, {"noise": "auto"}, {"method": "full-bfgs"}, {"start": [1.0]}, {"rtol": 0.01}, {"h": 1.0}],
)
def test_settings_of_total_variation_are_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}.*total variation"):
        ds.learn(ds.Pairs.simulated(SMALL, gaussian=0.05), prior="filters", **option)


def test_data_that_cannot_be_learned_from():
    with pytest.raises(ValueError, match="prior must be one of tv, filters"):
        ds.learn(ds.Pairs.simulated(SMALL, gaussian=0.05), prior="filter")
    with pytest.raises(ValueError, match="too small"):
        ds.learn(ds.Pairs.simulated(SMALL[:, :8, :8], gaussian=0.05), prior="filters")
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="nothing to learn"):
        ds.learn(ds.Pairs(SMALL, SMALL), prior="filters")


def test_total_variation_says_when_a_blur_beats_it():
    smooth = gaussian_filter(np.random.default_rng(1).normal(size=(6, 64, 64)), (0, 3, 3)) + 0.5  # the noise has seed 0
    pairs = ds.Pairs.simulated(smooth, gaussian=0.1)
    fit = ds.learn(pairs)
    lead = max(np.mean([ds.psnr(c, gaussian_filter(n, width)) for c, n in pairs]) for width in (1.5, 1.75, 2))
    said = float(fit.advice.split(" dB")[0].split()[-1])
    assert 'prior="filters"' in repr(fit) and said == pytest.approx(lead - mean_psnr(fit.model, pairs), rel=0.15)
    assert ds.learn(ds.Pairs.simulated(SLICES[::10], gaussian=0.05)).advice == ""
