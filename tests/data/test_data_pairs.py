import pickle
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from dynsamp.data.brain import brain_slices
from dynsamp.data.noise import add_noise
from dynsamp.data.pairs import Pairs
from dynsamp.data.survey import DataWarning

CLEAN = brain_slices(4)
NOISY = add_noise(CLEAN, gaussian=0.05, seed=0)


class Counted:
    def __init__(self, length):
        self.length, self.reads = length, []

    def __len__(self):
        return self.length

    def __getitem__(self, k):
        self.reads.append(k)
        return np.full((5, 6), float(k))


def test_a_huge_database_is_not_read():
    clean, noisy = Counted(10**12), Counted(10**12)
    pairs = Pairs(clean, noisy).with_layout(spacing=(1, 2)).subset(range(5, 10**12, 2)).subset(range(9, 0, -1))
    assert "9 pairs" in repr(pairs) and pairs.name(0) == "pair 23" and not clean.reads
    assert pairs[-1][0][0, 0] == 7 and clean.reads == noisy.reads == [7]
    pairs.fingerprint()
    assert len(clean.reads) == 9


@pytest.mark.parametrize(
    "form",
    [np.asfortranarray, lambda a: a.astype(">u2"), lambda a: a[::-1, ::2], lambda a: a > 9, lambda a: a.astype("f2")],
)
def test_array_forms(form):
    image = form(np.arange(30).reshape(5, 6))
    image.flags.writeable = False
    for result in Pairs(image, image)[0]:
        assert result.dtype == np.float64 and result.flags.c_contiguous and result.flags.writeable
        assert result.tolist() == image.tolist()


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (np.full((5, 6), np.inf), "infinite"),
        (np.ones((5, 6), complex), "complex"),
        (np.full((5, 6), "a"), "numbers"),
        (None, "numbers"),
        ("noisy.png", "from_files"),
        (np.ones((6, 5)), "must be equal"),
        (np.ones((0, 6)), "empty"),
        ([[1, 2], [3]], "rectangular"),
        (np.where(np.eye(5, 6), np.nan, 1), "NaN"),
    ],
)
def test_bad_item_names_its_pair(bad, words):
    good = np.ones((5, 6))
    with pytest.raises((ValueError, TypeError), match=f"pair 1 .*{words}"):
        Pairs([good, good], [good, bad])[1]


@pytest.mark.parametrize(
    ("clean", "noisy", "words"),
    [
        ("a", "b", "from_files"),
        (Path("a"), CLEAN, "from_files"),
        (iter(CLEAN), CLEAN, "len"),
        (CLEAN, NOISY[:3], "4 images but noisy has 3"),
        ([], [], "empty"),
    ],
)
def test_bad_arguments(clean, noisy, words):
    with pytest.raises((ValueError, TypeError), match=words):
        Pairs(clean, noisy)


@pytest.mark.parametrize(
    ("shape", "layout", "count", "item"),
    [
        ((5, 6), {}, 1, (5, 6)),
        ((5, 3), {}, 1, (5, 3)),
        ((2, 5, 6), {}, 2, (5, 6)),
        ((2, 5, 3), {"spacing": (1, 1)}, 2, (5, 3)),
        ((5, 6, 3), {"channel_axis": -1}, 1, (5, 6, 3)),
        ((5, 6, 3), {"spacing": (1, 1, 2)}, 1, (5, 6, 3)),
        ((2, 5, 6, 3), {"channel_axis": 2}, 2, (5, 6, 3)),
        ((2, 5, 6, 7), {}, 2, (5, 6, 7)),
        ((2, 5, 6, 3), {"channel_axis": -1, "spacing": (1, 1, 1)}, 1, (2, 5, 6, 3)),
    ],
)
def test_layouts(shape, layout, count, item):
    array = np.zeros(shape)
    for pairs in (
        Pairs(array, array, **layout),
        Pairs(array, array).with_layout(**layout),
        Pairs.simulated(array, gaussian=1).with_layout(**layout),
    ):
        assert len(pairs) == count and pairs[0][1].shape == item


@pytest.mark.parametrize(
    ("shape", "layout", "words"),
    [
        ((5, 6, 3), {}, "channel_axis=-1"),
        ((2, 5, 6, 4), {}, "channel_axis=-1"),
        ((5,), {}, "2 axes"),
        ((5, 6), {"channel_axis": 0}, "2 axes"),
        ((5, 6, 3), {"channel_axis": 3}, "no axis 3"),
        ((5, 6), {"spacing": (1, 1, 1)}, "spacing"),
    ],
)
def test_wrong_layout_is_reported_on_reading(shape, layout, words):
    pairs = Pairs(np.zeros(shape), np.zeros(shape), **layout)
    with pytest.raises(ValueError, match=words):
        pairs[0]


def test_a_source_carries_one_pair():
    for pairs, arrays in ((Pairs(CLEAN, NOISY), 2), (Pairs.simulated(CLEAN, gaussian=0.1), 1)):
        parcel = pickle.dumps(pairs.source(2))
        assert len(parcel) < arrays * CLEAN[0].nbytes + 2000
        np.testing.assert_array_equal(pickle.loads(parcel)(), pairs[2])
        np.testing.assert_array_equal(pairs.subset(np.array([3, 2]))[1], pairs[2])


def test_fingerprint_follows_the_data():
    changed = NOISY.copy()
    changed[2, 70, 70] += 1e-12
    pairs = Pairs(CLEAN, NOISY)
    assert pairs.fingerprint() == Pairs(list(CLEAN), np.asfortranarray(NOISY)).fingerprint()
    others = [
        pairs,
        Pairs(CLEAN, changed),
        Pairs(NOISY, CLEAN),
        pairs.subset([0, 1]),
        pairs.with_layout(spacing=(1, 2)),
    ]
    others += [Pairs.simulated(CLEAN, gaussian=sigma, seed=seed) for sigma, seed in ((1, 0), (1, 1), (2, 0))]
    assert len({other.fingerprint() for other in others}) == len(others)


def test_a_sequence_with_shared_state_is_safe_on_threads():
    class Reused(Counted):
        buffer = np.zeros((5, 6))

        def __getitem__(self, k):
            self.buffer[:] = k
            time.sleep(1e-4)
            return self.buffer

    pairs = Pairs(Reused(50), Reused(50))
    with ThreadPoolExecutor(4) as pool:
        assert [np.mean(pair) for pair in pool.map(pairs.__getitem__, range(50))] == list(range(50))


@pytest.mark.parametrize(
    ("convert", "expected"),
    [
        (lambda a: a, 1),
        (lambda a: add_noise(a, gaussian=0.2, seed=1), 1),
        (lambda a: (200 * a.clip(0, 1)).astype(np.uint8), 255),
        (lambda a: np.rint(4095 * a.clip(0, 1)).astype(np.uint16), 4095),
        (lambda a: np.rint(60000 * a.clip(0, 1) - 30000).astype(np.int16), 60000),
        (lambda a: 1e-9 * a, 1e-9),
    ],
)
@pytest.mark.filterwarnings("error")
def test_data_range(convert, expected):
    clean, noisy = convert(CLEAN / CLEAN.max()), convert(NOISY / CLEAN.max())
    survey = Pairs(clean, noisy).survey()
    assert survey.data_range == pytest.approx(expected) and survey.indices == (0, 1, 2, 3)
    assert (survey.low, survey.high) == (min(clean.min(), noisy.min()), max(clean.max(), noisy.max()))


@pytest.mark.parametrize(("level", "expected"), [(0.0, 1), (0.5, 1), (700.0, 700), (-5.0, 5)])
def test_data_range_of_flat_images(level, expected):
    assert Pairs.simulated(np.full((20, 20), level), gaussian=0.1).survey().data_range == expected


@pytest.mark.parametrize(
    ("clean", "noisy", "words"),
    [
        (NOISY, CLEAN, "swapped"),
        (add_noise(CLEAN, salt_and_pepper=0.05, seed=0), CLEAN, "swapped"),
        (CLEAN, CLEAN, "identical"),
        (CLEAN, 255 * NOISY, "scales"),
        (2 * CLEAN, NOISY, "scales"),
        (CLEAN, NOISY + 0.5, "scales"),
    ],
)
def test_mistakes_are_noticed(clean, noisy, words):
    with pytest.warns(DataWarning, match=words) as caught:
        Pairs(clean, noisy).survey()
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(
    "noise",
    [
        {"gaussian": 0.001},
        {"gaussian": 3},
        {"gaussian": 1, "clip": True},
        {"salt_and_pepper": 0.7},
        {"missing": 0.9},
        {"poisson": 0.5},
        {"gaussian": 0.1, "missing": 0.3, "salt_and_pepper": 0.1},
    ],
)
def test_no_false_alarm(noise):
    with warnings.catch_warnings(action="error"):
        for clean in (CLEAN, CLEAN[:, 60:76, 60:76], np.full((4, 30, 30), 0.5)):
            Pairs.simulated(clean, **noise).survey()
            Pairs(add_noise(clean, seed=1, **noise), add_noise(clean, seed=2, **noise)).survey()
