"""`dynsamp learn` and `dynsamp demo`, as a user runs them."""

import errno
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import dynsamp as ds


def test_json_and_model_agree_with_the_library(run):
    status, output, errors = run("learn clean noisy -o models/m.json --json")
    expected = ds.learn(ds.Pairs.from_files("clean", "noisy"))
    assert status == 0 and "learning" in errors
    assert json.loads(output)["weights"] == expected.weights
    assert ds.Model.load("models/m.json") == expected.model
    assert run("learn clean noisy -q")[2] == ""


def test_the_papers_method_from_the_command_line(run):
    status, output, _ = run("learn clean noisy --method dynamic-bfgs --stop step --solver newton --json")
    expected = ds.learn(ds.Pairs.from_files("clean", "noisy"), method="dynamic-bfgs", stop="step", solver="newton")
    assert status == 0 and json.loads(output)["weights"] == expected.weights
    assert "short" in json.loads(output)["message"]


@pytest.mark.parametrize("noise", ["0.05", "poisson=50", "gaussian=0.05,salt_and_pepper=0.02"])
def test_added_noise_is_relative_to_the_range(run, noise):
    np.save("unit.npy", [ds.read_image(f"clean/scan{k}.png") / 255 for k in range(14)])
    first, second = (json.loads(run(f"learn {name} --add-noise {noise} --json")[1]) for name in ("clean", "unit.npy"))
    assert first["weights"] == pytest.approx(second["weights"], rel=0.01)


@pytest.mark.parametrize("count, phrase", [(14, "did not use these"), (3, "a second model"), (1, "one pair only")])
def test_report_is_self_contained_and_names_stay_text(run, count, phrase):
    for folder in ("clean", "noisy"):
        for k in range(14):
            path = Path(folder, f"scan{k}.png")
            path.rename(path.with_name(f"<img src=x onerror=$a_{k}$>.png")) if k < count else path.unlink()
    status, output, _ = run("learn clean noisy --rtol 0.1 --report report.html --json")
    page, psnr = Path("report.html").read_text(), json.loads(output)["psnr"]
    assert status == 0 and phrase in page and "&lt;img src=x" in page
    assert page.count("<img") == page.count('src="data:image/png') >= 2
    assert "http" not in page.replace("base64", "\0").split("\0")[0] and "<script" not in page
    assert psnr["after"] > psnr["before"] + 2 and psnr["held_out"] == (count > 3)
    assert (psnr["cross_validated"] is not None) == (count == 3)


def test_nothing_is_overwritten_unasked(run):
    Path("m.json").write_text("mine")
    status, _, errors = run("learn clean noisy -o m.json")
    assert status == 1 and "--overwrite" in errors and Path("m.json").read_text() == "mine"
    assert run("learn clean noisy -o m.json --overwrite")[0] == 0 and ds.Model.load("m.json").data_range == 255


def test_weights_are_printed_when_they_cannot_be_saved(run, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(ds.Model, "save", full)
    status, output, errors = run("learn clean noisy -o m.json")
    assert status == 1 and "95% interval" in output and "m.json: cannot be written" in errors


def test_an_unconverged_fit_is_saved_and_flagged(run):
    status, output, errors = run("learn clean noisy -o m.json --max-iterations 1 --rtol 0.001")
    assert status == 3 and "NOT CONVERGED" in output and errors.count("did not converge") == 1
    assert Path("m.json").exists()


def test_swapped_folders_warn(run):
    assert "dynsamp: warning: clean and noisy seem swapped" in run("learn noisy clean -q --max-iterations 3")[2]


def replace_with(array):
    Path("noisy/scan0.png").unlink()
    np.save("noisy/scan0.npy", array)


@pytest.mark.parametrize(
    "damage, options, message",
    [
        (lambda: Path("noisy/scan3.png").unlink(), "", "scan3.png"),
        (lambda: shutil.copy("noisy/scan3.png", "noisy/SCAN3_noisy.png"), "", "SCAN3_noisy.png"),
        (lambda: Path("noisy/scan0.png").write_bytes(Path("noisy/scan0.png").read_bytes()[:300]), "", "scan0.png"),
        (lambda: replace_with(np.full((48, 56), np.nan)), "", "scan0.npy"),
        (lambda: replace_with(np.ones((48, 56), complex)), "", "complex"),
        (lambda: replace_with(np.ones((48, 50))), "", "must be equal"),
        (lambda: replace_with(np.array([[{}]])), "", "scan0.npy"),
        (lambda: [path.unlink() for path in Path("noisy").iterdir()], "", "noisy"),
        (lambda: None, "--noise speckles", "unknown noise"),
        (lambda: None, "--add-noise 0.1", "not both"),
        (lambda: None, "--report m.json", "different files"),
        (lambda: None, "--scheduler nonsense://", "no Dask scheduler"),
    ],
)
def test_bad_input_gives_one_message(run, damage, options, message):
    damage()
    status, output, errors = run(f"learn clean noisy -q -o m.json {options}")
    assert (status, output) == (1, "") and not Path("m.json").exists()
    assert errors.startswith("dynsamp: error: ") and errors.count("\n") == 1 and message in errors


def test_demo_prints_and_draws(run):
    Path("dynsamp-demo.png").write_text("mine")
    status, output, errors = run("demo")
    assert status == 0 and "learning" in errors
    assert all(word in output for word in ("gaussian", "solves", "dB before", "dB after"))
    by_tv, by_filters = map(float, re.findall(r"([\d.]+) dB after", output))
    assert by_filters >= by_tv + 2
    assert Image.open("dynsamp-demo-2.png").width > 450 and Path("dynsamp-demo.png").read_text() == "mine"


def test_demo_with_a_method_that_uses_every_slice(run, monkeypatch):
    def learn(pairs, **options):  # the filters stop after one round, for speed
        return ds.learn(pairs, max_iterations=1 if "prior" in options else 100, **options)

    monkeypatch.setattr("dynsamp.commands.demo.learn", learn)
    status, output, _ = run("demo --method full-bfgs")
    assert status == 3 and "100 of 100 pairs" in output and "PSNR on 12 slices" in output
    assert Path("dynsamp-demo.png").exists()


def test_filters_from_files_to_a_report_and_back_to_files(run):
    line = "learn clean noisy --prior filters --max-iterations 1 -o m.json --report r.html --json"
    status, output, errors = run(line)
    result, page = json.loads(output), Path("r.html").read_text()
    assert status == 3 and "patch" in errors and "max_iterations" in result["message"]
    assert result["prior"] == "filters" and result["gains"]["filters"]["low"] > 3 and result["psnr"]["held_out"]
    assert "<h1>Learned filters" in page and "tuned Gaussian blur" in page and "middle band" in page
    assert run("denoise m.json noisy -o out")[0] == 0
    expected = ds.Model.load("m.json").denoise(ds.read_image("noisy/scan7.png"))
    assert np.array_equal(np.array(Image.open("out/scan7.png")), expected.round().clip(0, 255))
    status, _, errors = run("learn clean noisy --prior filters --noise impulse")
    assert status == 1 and "noise is a setting of total variation" in errors
