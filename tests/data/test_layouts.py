"""Folders as data sets come: which files pair, what is passed over, and how few are opened."""

import pickle
import random
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import dynsamp as ds
from dynsamp.data.matching import pairing_of
from dynsamp.data.names import stem
from dynsamp.data.survey import DataWarning
from dynsamp.files.folders import Listing
from dynsamp.files.format import ImageFile


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(names, noise=0):
    "A picture for each name, whose mean is the number that the name maps to."
    for name, level in names.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        ripple = noise * (np.indices((8, 8)).sum(axis=0) % 2 * 2 - 1)
        Image.fromarray(np.uint8(level + ripple + np.array([-3, -2, -1, 0, 0, 1, 2, 3]))).save(name)


def levels(pairs):
    return [(round(clean.mean()), round(noisy.mean())) for clean, noisy in pairs]


def paired(clean, noisy, **options):
    sides = Listing("c", Path("c"), sure=list(clean)), Listing("n", Path("n"), sure=list(noisy))
    return list(zip(*pairing_of(*sides, **options).sides, strict=True))


MARKS = [("target_avg400", "input_avg1"), ("high", "low"), ("true", "data"), ("GT", "NOISY"), ("FD", "QD"), ("", "n")]
MARKS += [("iso100", "iso3200"), ("long_30s", "short_1s"), ("", ""), ("A", "B"), ("full_1mm", "quarter_1mm")]
FORMS = [
    "{m}_{a}_{b}",
    "{a}_{m}_{b}",
    "{a}-{b}.{m}",
    "s{a}/{m}_{b}",
    "{a}/{m}/x_{b}_{m}",
    "{m}_{a}/{b}",
    "r{a}_c{b}_{m}",
]
WORDS = ["cat", "big_dog", "fern", "old_red_barn", "moss"]


def scheme(rng):
    "Two sides of a made-up data set, as dicts from a name to what it shows."
    form, marks = rng.choice(FORMS), rng.choice(MARKS)
    firsts = rng.sample(rng.choice([range(1, 4), range(398, 403), WORDS]), rng.randint(1, 3))
    scenes = [(a, b) for a in firsts for b in rng.sample(range(1, 5), rng.randint(2, 4))]
    if isinstance(firsts[0], str):
        form = form.replace("s{a}", "{a}").replace("r{a}", "{a}")
    widths = rng.choice([(1, 1), (3, 3), (1, 4)])
    sides = []
    for mark, width in zip(marks, widths, strict=True):
        ending, order = rng.choice([".png", ".TIF", ".nii.gz"]), rng.sample(scenes, len(scenes))
        sides.append(
            {form.format(m=mark, a=a, b=f"{b:0{width}}").replace("//", "/") + ending: (a, b) for a, b in order}
        )
    return sides


def test_naming_schemes_pair_rightly_or_not_at_all():
    rng, whole, found = random.Random(0), 0, 0
    for _ in range(3000):
        clean, noisy = scheme(rng)
        damage = rng.choice(["", "", "lost", "shots", "lost shots", "runs", "lost runs"])
        if "shots" in damage:
            tail = rng.choice(["_{}", "_shot{:04}", "/{}"])
            noisy = {stem(name) + tail.format(k) + ".png": shown for name, shown in noisy.items() for k in (1, 2, 3)}
        if "runs" in damage:
            head = rng.choice(["run{}/", "sigma{}5/", "day{}/", "{}/"])
            noisy = {head.format(k) + name: shown for name, shown in noisy.items() for k in (1, 2, 3)}
        if "lost" in damage:
            for side in rng.choice([[clean], [noisy], [clean, noisy]]):
                del side[rng.choice(list(side))]
        try:
            pairs = paired(clean, noisy, skip_unpaired=rng.random() < 0.5, trusting=rng.random() < 0.5)
        except ValueError as error:
            assert "dynsamp learn" in str(error)
            pairs = []
        assert all(clean[ours] == noisy[theirs] for ours, theirs in pairs), (clean, noisy)
        whole, found = whole + (not damage), found + (not damage and len(pairs) == len(clean))
    assert found == whole > 500


@pytest.mark.parametrize(
    "clean, noisy",
    [
        ("0 1 2", "1 2 3"),
        ("a b c", "d e f"),
        ("gt_1", "low_2"),
        ("r1_c2 r2_c1", "c1_r2 c2_r1"),
        ("s1_f1 s1_f2", "s1_f1 s2_f1"),
        ("1_1 1_2", "1_1 2_1"),
        ("s1_f1_high s1_f2_high", "s1_f1_low s1_f2_low s2_f1_low s2_f2_low"),
        ("1_gt 2_gt", "1_1 1_2 2_1 2_2"),
        ("1 2", "day1/1 day1/2 day2/1 day2/2"),
        ("1 2", "day1/1 day1/2 day1/3 day2/1 day2/2 day2/3"),
        ("scene1 scene2", "shot1_scene1 shot2_scene1 shot1_scene3 shot2_scene3"),
        ("cell_high_7", "cell_low_1 cell_low_2"),
        ("cat", "dog bird"),
        ("target_avg400_1", "input_avg1_1 input_avg1_3"),
        ("c1_gt c2_gt c3_gt", "c1/1 c1/2 c1/3 c4/1 c4/2 c4/3"),
        ("p1/img_3 p2/img_3", "p1/img_2 p1/img_3 p2/img_2 p2/img_3"),
    ],
)
def test_lookalikes_are_refused(clean, noisy):
    with pytest.raises(ValueError, match="no partner.*Tried.*dynsamp learn"):
        paired(*([f"{name}.png" for name in names.split()] for names in (clean, noisy)))


@pytest.mark.parametrize(
    "clean, noisy, arguments",
    [
        ("c/target_avg400_00{}.png", ["n/input_avg1_00{}.png"], "c n"),
        ("c/p{0}/full/p{0}_FD.png", ["n/p{0}/quarter/p{0}_QD.png"], "c n"),
        ("c/cellHigh{}.png", ["n/cellLow0{}.tif"], "c n"),
        ("d/{}_mean.png", ["d/{}_real.png"], "d/*_mean.png d/*_real.png"),
        ("d/{}.png", ["d/{}_x.png"], "d/*.png d/*_x.png"),
        ("d/{}_mean.png", ["d/{}_real.png"], "d d"),
        ("d/GT/{}.png", ["d/low/{}.png"], "d d"),
        ("d/{}.png", ["d/low/{}.png"], "d d/low"),
        ("d/cell{}_slow.png", ["d/cell{}_fast.png"], "d d"),
        ("d/avg400_{}.png", ["d/avg1_{}.png"], "d d"),
        ("gt/{0}/avg5{0}.png", ["raw/{}/a.png", "raw/{}/b.png"], "gt raw"),
        ("d/{}/gt.png", ["d/{}/shot1.png", "d/{}/shot2.png"], "d d"),
        ("gt/scene{}.png", ["raw/shot1_scene{}.png", "raw/shot2_scene{}.png", "raw/shot3_scene{}.png"], "gt raw"),
        ("gt/{}.png", ["raw/{}_1.png", "raw/{}_2.png", "raw/{}_3.png"], "gt/*.png raw/*_?.png"),
        ("gt/{}.png", ["raw/{}_shot1.png", "raw/{}_shot2.png", "raw/{}_shot3.png"], "gt raw"),
        ("gt/{}.png", ["raw/{}/shot1.png", "raw/{}/shot2.png", "raw/{}/shot3.png"], "gt raw"),
        ("gt/{}.png", ["raw/sigma15/{}.png", "raw/sigma25/{}.png"], "gt raw"),
        ("gt/{}.png", ["sigma15/{}.png", "sigma25/{}.png"], "gt/*.png sigma*/*.png"),
        ("d/p{0}/full/F{0}.png", ["d/p{0}/low/Q{0}.png"], "d/*/full d/*/low"),
    ],
)
def test_layouts(clean, noisy, arguments):
    write({clean.format(k): 40 * k for k in (1, 2, 3)})
    write({name.format(k): 40 * k + 1 for name in noisy for k in (1, 2, 3)}, noise=9)
    pairs = ds.Pairs.from_files(*arguments.split())
    assert levels(pairs) == [(40 * k, 40 * k + 1) for k in (1, 2, 3) for _ in noisy]
    assert f"such as {clean.format(1)} with {noisy[0].format(1)}" in pairs.paired


def test_one_clean_file_for_a_folder_of_shots():
    write({"d/avg50.png": 40, "d/shot1.png": 41, "d/shot50.png": 42})
    assert levels(ds.Pairs.from_files("d/avg50.png", "d")) == [(40, 41), (40, 42)]


@pytest.mark.parametrize(
    "names, arguments, count",
    [
        ("c/a.png c/b.png c/x.png n/a.png n/b.png", "c n", 2),
        ("c/1_gt.png c/2_gt.png n/1_1.png n/1_2.png n/2_1.png n/2_2.png", "c n", 4),
        ("c/1.png c/2.png n/run1/1.png n/run1/2.png n/run2/1.png n/run2/2.png", "c n", 4),
        ("c/1_00_10s.png c/2_00_30s.png n/1_00_1s.png n/1_01_2s.png n/2_00_1s.png n/2_04_3s.png", "c n", 4),
        ("c/one.png n/other.png", "c n", 1),
        ("d/1_p.png d/2_p.png d/1_q.png d/2_q.png", "d d", 2),
    ],
)
def test_the_command_in_an_error_works(names, arguments, count):
    write(dict.fromkeys(names.split(), 40))
    with pytest.raises(ValueError, match="dynsamp learn") as caught:
        ds.Pairs.from_files(*arguments.split())
    clean, noisy, *flags = shlex.split(str(caught.value).rpartition("dynsamp learn ")[2])
    with warnings.catch_warnings(action="ignore"):
        assert len(ds.Pairs.from_files(clean, noisy, skip_unpaired="--skip-unpaired" in flags)) == count


def test_sides_numbered_from_different_starts_are_refused_even_if_files_may_be_skipped():
    with pytest.raises(ValueError, match="different starts"):
        paired(["img0.png", "img1.png", "img2.png"], ["shot1.png", "shot2.png", "shot3.png"], skip_unpaired=True)


@pytest.mark.parametrize("arguments", ["p p", "p/full/* p/low/*"])
def test_places_overrule_names_however_the_sides_are_given(series, rng, arguments):
    volume = 100 * np.arange(4)[:, None, None] + 10 * np.indices((8, 8))[0]
    series(np.int16(volume), Path("p/full"), "0123")
    series(np.int16(volume + rng.integers(-40, 41, volume.shape)), Path("p/low"), "3210")
    pairs = ds.Pairs.from_files(*arguments.split())
    assert np.array_equal([clean for clean, _ in pairs], volume) and all(np.abs(a - b).max() <= 40 for a, b in pairs)


def test_whatever_is_passed_over_is_counted_and_named():
    write({f"{side}/{folder}/{k}.png": 40 for side in "cn" for folder in "pq" for k in (1, 2)})
    write({"c/preview.png": 9, "n/p/.draft.png": 9, "n/p/logo.gif": 9})
    for name in ("c/a.czi", "c/b.czi", "c/notes.txt", "c/p/._1.png"):
        Path(name).touch()
    Path("c/p/up").symlink_to("..")
    with pytest.warns(DataWarning) as caught:
        assert len(ds.Pairs.from_files("c", "n")) == 4
    said = " ".join(str(warning.message) for warning in caught)
    assert "2 files were passed over (c/a.czi, c/b.czi)" in said and "bfconvert c/a.czi c/a.ome.tif" in said
    assert all(name in said for name in ("preview.png", ".draft.png", "logo.gif")) and "notes" not in said


def test_results_beside_the_images_do_not_spoil_the_pairs():
    write({f"{folder}/{k}.png": 40 for folder in ("c", "n", "n/out") for k in (1, 2)})
    with pytest.warns(DataWarning, match="2 files without a partner: n/out/1.png"):
        assert len(ds.Pairs.from_files("c", "n")) == 2


def test_a_folder_of_pairs_is_not_taken_for_noisy_images_in_silence():
    write({"d/1_mean.png": 40, "d/1_real.png": 41})
    with pytest.warns(DataWarning, match="dynsamp learn d d"):
        ds.Pairs.from_noisy("d")


def test_two_named_arrays(rng):
    clean = rng.random((6, 2, 20, 20))
    np.savez("patches.npz", X=clean + 1, Y=clean, axes="SCYX")
    with pytest.raises(ValueError, match="dynsamp learn patches.npz:Y patches.npz:X"):
        ds.Pairs.from_files("patches.npz", "patches.npz")
    pairs = ds.Pairs.from_files("patches.npz:Y", "patches.npz:X").with_layout(channel_axis=0)
    assert len(pairs) == 6 and np.array_equal(pairs[4], [clean[4], clean[4] + 1])


def test_numbered_slices_are_a_volume(rng):
    volume = rng.integers(999, size=(12, 9, 10), dtype=np.uint16)
    for side, offset in (("c", 0), ("n", 1)):
        Path(side).mkdir()
        for k, plane in enumerate(volume):
            tifffile.imwrite(f"{side}/scan7_{k}.tif", plane + offset)
    tifffile.imwrite("c.tif", volume)
    for clean in ("c", "c.tif"):
        assert np.array_equal(list(ds.Pairs.from_files(clean, "n", volume=True)), [[volume, volume + 1]])
    for side in "cn":
        Path(side, "scan7_5.tif").unlink()
    with pytest.raises(ValueError, match="between c/scan7_4.tif and scan7_6.tif"):
        ds.Pairs.from_files("c", "n", volume=True)


@pytest.fixture
def opened(monkeypatch):
    paths, start = set(), ImageFile.__init__
    monkeypatch.setattr(ImageFile, "__init__", lambda file, path: paths.add(path.absolute()) or start(file, path))
    return paths


@pytest.fixture
def many(rng):
    clean = np.tile(ds.brain_slices(100)[:, 60:84, 60:84], (3, 1, 1))
    for side, images in (("high", clean), ("low", clean + rng.normal(0, 0.05, clean.shape))):
        Path(side).mkdir()
        for k, image in enumerate(images):
            np.save(f"{side}/{side}_{k}.npy", image)


def test_only_what_is_sampled_is_opened(many, opened):
    fit = ds.learn(ds.Pairs.from_files("high", "low"), rtol=0.2)
    assert fit.population == 300 and len(opened) < 2 * (fit.pairs_used + 40) < 300
    assert fit.weights == ds.learn(ds.Pairs.from_files("high", "low", lazy=False), rtol=0.2).weights


def test_pairs_of_many_files_can_be_pickled(many):
    pairs = ds.Pairs.from_files("high", "low")
    assert np.array_equal(pickle.loads(pickle.dumps(pairs))[7], pairs[7])


def test_a_checkpoint_that_read_every_header_and_no_subfolder_resumes(many):
    first = ds.learn(ds.Pairs.from_files("high", "low", lazy=False), rtol=0.2, checkpoint="run.jsonl")
    solved = []
    for side in ("high", "low"):
        Path(side, "rejected").mkdir()
        np.save(f"{side}/rejected/{side}_1.npy", np.ones((24, 24)))
    again = ds.learn(ds.Pairs.from_files("high", "low"), rtol=0.2, checkpoint="run.jsonl", progress=solved.append)
    assert again.weights == first.weights and not solved


def test_one_large_image_among_many_files_is_cut_into_patches(many, monkeypatch):
    monkeypatch.setattr("dynsamp.data.patched.TOO_LARGE", 1000)
    for side in ("high", "low"):
        np.save(f"{side}/{side}_7.npy", np.ones((24, 600)))
    patches = ds.Pairs.from_files("high", "low").in_patches()
    assert patches[14][0].shape == (24, 300) and patches[0][0].shape == (24, 24)


def test_other_voxels_among_many_volumes_are_refused_when_they_are_met():
    for k in range(210):
        tifffile.imwrite(
            f"{k}.tif", np.ones((2, 5, 5), "u1"), imagej=True, metadata={"axes": "ZYX", "spacing": 1 + (k == 7)}
        )
    with pytest.raises(ValueError, match="7.tif has 2 × 1 × 1"):
        ds.Pairs.from_files(".", add_noise={"gaussian": 1}, volume=True)[7]


def test_one_stack_among_many_files_is_counted(many):
    for side in ("high", "low"):
        np.save(f"{side}/{side}_7.npy", np.ones((5, 24, 24)))
    assert len(ds.Pairs.from_files("high", "low")) == 304


@pytest.mark.parametrize("backwards", [False, True])
def test_many_dicom_slices_pair_by_name_only_if_their_places_agree(series, opened, backwards):
    volume, names = (
        np.arange(210, dtype=np.int16)[:, None, None] * np.ones((2, 2), np.int16),
        list(map(str, range(210))),
    )
    series(volume, Path("c"), names)
    series(volume, Path("n"), names[::-1] if backwards else names)
    pairs = ds.Pairs.from_files("c", "n")
    assert len(opened) == 420 if backwards else len(opened) < 60
    assert all(np.array_equal(*pairs[k]) for k in (0, 77, 209))
