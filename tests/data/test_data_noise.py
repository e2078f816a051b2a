import numpy as np
import pytest
from scipy import stats

from dynsamp.data.noise import Noisy, add_noise

GREY = np.full((300, 300), 0.4)


def test_gaussian_is_normal_in_the_images_units_and_unclipped():
    noisy = add_noise(np.full((200, 200), 250, np.uint8), gaussian=20, seed=0)
    assert noisy.dtype == np.float64 and noisy.max() > 255
    assert stats.kstest(noisy.ravel(), "norm", (250, 20)).pvalue > 0.01


def test_poisson_counts_photons():
    counts = 5 * add_noise(GREY, poisson=5, seed=0)
    np.testing.assert_allclose(
        [np.isclose(counts, k).mean() for k in range(6)], stats.poisson.pmf(range(6), 2), atol=5e-3
    )


@pytest.mark.parametrize(
    ("values", "data_range", "ends"),
    [
        (np.array([0.2, 0.4, 0.6]), None, (0, 1)),
        (np.array([20, 40, 60], np.uint8), None, (0, 255)),
        (np.array([-1000, 0, 500], np.int16), None, (-1000, 500)),
        (np.array([1e-7, 2e-7, 3e-7]), None, (1e-7, 3e-7)),
        (np.array([20, 40, 60], np.uint16), 4095, (0, 4095)),
    ],
)
def test_salt_and_pepper_are_the_ends_of_the_scale(values, data_range, ends):
    noisy = add_noise(np.tile(values, (20_000, 1)), salt_and_pepper=0.2, data_range=data_range, seed=0)[:, 1]
    assert [(noisy == end).mean() for end in ends] == pytest.approx([0.1, 0.1], abs=0.01)


def test_clip_seed_and_input_untouched():
    noisy = add_noise(GREY, gaussian=1, seed=4)
    np.testing.assert_array_equal(add_noise(GREY, gaussian=1, seed=4, clip=True), noisy.clip(0, 1))
    assert (GREY == 0.4).all() and not np.shares_memory(add_noise(GREY), GREY)
    assert not np.array_equal(add_noise(GREY, gaussian=1), add_noise(GREY, gaussian=1))


@pytest.mark.parametrize("shape", [(), (5,), (2, 3, 4, 5)])
def test_any_shape(shape):
    assert add_noise(np.ones(shape), gaussian=1, poisson=3, missing=0.5, salt_and_pepper=0.5, clip=True).shape == shape


@pytest.mark.parametrize(
    "bad",
    [{"gaussian": -1}, {"gaussian": np.nan}, {"missing": 5}, {"salt_and_pepper": "1"}, {"poisson": 0}, {"seed": -1}],
)
def test_bad_setting_is_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        add_noise(GREY, **bad)


def test_lazy_noise_is_seeded_by_seed_and_index():
    expected = GREY + 0.1 * np.random.default_rng([7, 2]).standard_normal(GREY.shape)
    np.testing.assert_array_equal(Noisy([GREY] * 3, {"gaussian": 0.1}, 7)[-1], expected)
    with pytest.raises(ValueError, match="'sigma'.*gaussian"):
        Noisy([GREY], {"sigma": 0.1})
