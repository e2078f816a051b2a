"""Bad input to a model, and its file."""

import json
import pickle
from dataclasses import dataclass
from pathlib import Path

import dask.array
import numpy as np
import pytest

import dynsamp as ds

VERSION_1 = Path(__file__).parents[1] / "stored/model_version_1.json"
MODEL, IMAGE = ds.Model({"gaussian": 100.0}), np.zeros((5, 6))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: ds.Model(3400), "must be a dict"),
        (lambda: ds.Model({"gauss": 1}), "unknown noise 'gauss'"),
        (lambda: ds.Model({"gaussian": -1}), "zero or more"),
        (lambda: ds.Model({"gaussian": np.nan}), "finite"),
        (lambda: ds.Model({"gaussian": 0, "impulse": 0}), "at least one"),
        (lambda: ds.Model({"huber": 1}), "huber_threshold"),
        (lambda: ds.Model({"gaussian": 1}, boundary="periodic"), "boundary"),
        (lambda: ds.Model({"gaussian": 1}, h=0), "h must be positive"),
        (lambda: MODEL.denoise(IMAGE + np.inf), "NaN or infinite"),
        (lambda: MODEL.denoise(IMAGE + 1j), "complex"),
        (lambda: MODEL.denoise("a.png"), "read_image"),
        (lambda: MODEL.denoise(IMAGE[:0]), "empty"),
        (lambda: MODEL.denoise(IMAGE[0]), "2-D image"),
        (lambda: MODEL.denoise(np.zeros((5, 6, 3))), "channel_axis=-1"),
        (lambda: MODEL.denoise(IMAGE, spacing=(1, 1, 1)), "spacing has 3"),
        (lambda: MODEL.denoise(IMAGE, tol=0), "tol"),
        (lambda: MODEL.loss_and_gradient(IMAGE, IMAGE.T), "must be equal"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_an_image_far_from_the_models_range_warns():
    with pytest.warns(UserWarning, match="rescale the image"):
        ds.Model({"gaussian": 100.0}, intensities=(0, 1)).denoise(255 * np.eye(6))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_version_1_file_loads_however_it_was_saved_again(tmp_path, encoding, newline):
    (tmp_path / "model.json").write_text(VERSION_1.read_text(), encoding, newline=newline)
    assert ds.Model.load(tmp_path / "model.json") == ds.Model(
        {"gaussian": 120.5, "huber": 5430.25, "huber_threshold": 0.054},
        gamma=50.0,
        epsilon=1e-10,
        h=0.0078125,
        boundary="dirichlet",
        data_range=4095.0,
        channel_axis=-1,
        spacing=(2.0, 1.0, 1.0),
        dimensions=3,
        intensities=(-12.0, 4100.0),
    )


def test_saving_keeps_every_digit(tmp_path):
    model = ds.Model({"gaussian": 1000 / 3, "impulse": 0.0}, h=1 / 150, data_range=1e-7)
    model.save(tmp_path / "model.json")
    assert ds.Model.load(tmp_path / "model.json") == model
    assert [path.name for path in tmp_path.iterdir()] == ["model.json"]


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda content: json.dumps(content)[:40], "not valid JSON"),
        (lambda content: "[]", "not a dynsamp model"),
        (lambda content: json.dumps(content | {"version": 2}), "upgrade dynsamp"),
        (lambda content: json.dumps(content | {"gama": 2}), "unknown key 'gama'"),
        (lambda content: json.dumps(content | {"h": "0.1"}), "h must be a number"),
        (lambda content: json.dumps({key: content[key] for key in content if key != "h"}), "lacks h"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, change, message):
    (tmp_path / "damaged.json").write_text(change(json.loads(VERSION_1.read_text())))
    with pytest.raises(ValueError, match=f"damaged.json.*{message}"):
        ds.Model.load(tmp_path / "damaged.json")


@dataclass(frozen=True)
class Annotated(ds.Model):
    note: str = ""


def test_a_subclass_keeps_its_own_fields_in_its_file(tmp_path):
    Annotated({"gaussian": 100.0}, "from the second microscope").save(tmp_path / "model.json")
    assert Annotated.load(tmp_path / "model.json").note == "from the second microscope"


def test_the_fields_of_a_model_are_all_that_it_needs():
    "So a pickle from a release, which holds only those, still works."
    bare = object.__new__(ds.Model)
    vars(bare).update({name: value for name, value in vars(MODEL).items() if name != "regulariser"})
    assert ds.Model.prior == "tv"
    assert np.array_equal(pickle.loads(pickle.dumps(bare)).denoise(np.eye(6)), MODEL.denoise(np.eye(6)))


def test_a_model_that_follows_the_noise_is_refused_without_its_brightness(tmp_path):
    ds.Model({"poisson": 9.0}, usual_noise=0.1, usual_brightness=0.5, follow_noise=True).save(path := tmp_path / "m")
    path.write_text(path.read_text().replace('"usual_brightness": 0.5,', ""))
    with pytest.raises(ValueError, match="lacks usual_brightness"):
        ds.Model.load(path)


def test_the_overlap_asks_a_fidelity_for_its_slope_whatever_its_name():
    class Rounded(ds.Fidelity):
        name = "rounded"

        def value(self, u, f):
            return np.hypot(u - f, 1e-4)

        def slope(self, u, f):
            return (u - f) / self.value(u, f)

        def curvature(self, u, f):
            return 1e-8 / self.value(u, f) ** 3

    for name in ("rounded", "impulse"):  # both give way to a wide plateau, however stiff they are near the data
        with pytest.warns(UserWarning, match="may differ by up to 0.62%|may differ by up to 0.63%"):
            ds.Model({name: 3.0}, h=0.01).denoise(dask.array.zeros((2000, 2000)))
