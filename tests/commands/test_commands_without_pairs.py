"""`dynsamp learn NOISY`, `--follow-noise` and `dynsamp denoise auto`."""

import json
from pathlib import Path

import numpy as np
from PIL import Image

import dynsamp as ds


def gain(folder, name):
    clean = ds.read_image(f"clean/{name}")
    return ds.psnr(clean, ds.read_image(f"{folder}/{name}")) - ds.psnr(clean, ds.read_image(f"noisy/{name}"))


def test_learn_from_one_folder(run):
    status, output, _ = run("learn noisy -o model.json --report report.html --json -q")
    summary, page = json.loads(output), Path("report.html").read_text()
    assert status == 0 and summary["follow_noise"] and summary["psnr"]["estimated"]
    assert "estimated gain, dB" in page and "What was removed" in page and "error of the noise estimate" in page
    assert run("denoise model.json noisy -o out -q")[0] == 0
    assert abs(summary["estimated_gain"] - np.mean([gain("out", f"scan{k}.png") for k in range(14)])) < 1.5


def test_follow_noise_and_the_warning_without_it(run):
    np.save("loud.npy", ds.add_noise(ds.read_image("clean/scan7.png"), gaussian=35, seed=0))
    for flag, warns in [("", True), ("--follow-noise", False)]:
        assert run(f"learn clean noisy -o model.json --overwrite -q {flag}")[0] == 0
        status, _, errors = run("denoise model.json loud.npy -o out.npy --overwrite -q")
        assert status == 0 and ("--follow-noise" in errors) is warns
    assert not json.loads(run("learn noisy --no-follow-noise --json -q")[1])["follow_noise"]


def test_auto_on_a_mixed_folder(run):
    spotted = ds.add_noise(ds.read_image("clean/scan3.png"), salt_and_pepper=0.1, seed=0)
    Image.fromarray(spotted.astype(np.uint8)).save("noisy/scan3.png")
    Image.new("RGB", (40, 40), "teal").save("noisy/flat.png")
    Path("noisy/broken.png").write_text("not an image")

    status, output, errors = run("denoise auto noisy -o out -q")
    assert status == 1 and "Wrote 15 of 16" in output and "broken.png" in errors
    assert errors.count("% outliers") == 1 and "scan3.png: Found" in errors and "other images had the same" in errors
    assert "flat.png: the image has no detectable noise" in errors
    assert np.array_equal(ds.read_image("out/flat.png"), ds.read_image("noisy/flat.png"))
    assert gain("out", "scan3.png") > 12 and gain("out", "scan7.png") > 5


def test_a_model_file_called_auto(run):
    ds.Model({"gaussian": 1000.0}, data_range=255).save("auto")
    status, _, errors = run("denoise ./auto noisy/scan0.png -o out.png -q")
    assert status == 0 and "Chose" not in errors


def test_auto_says_each_images_method_in_json(run):
    status, output, _ = run("denoise auto noisy/scan0.png noisy/scan1.png -o out --json -q")
    assert status == 0 and [len(result["methods"]) for result in json.loads(output)] == [1, 1]
