import numpy as np
import pytest
from PIL import Image

import dynsamp as ds
from dynsamp.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Work in a folder with clean/ and noisy/ PNGs. Calling this runs a command and gives (status, output, errors)."""
    monkeypatch.chdir(tmp_path)
    clean = 0.2 + 0.7 * ds.brain_slices(14)[:, 25:73, 25:81]
    for name, images in [("clean", clean), ("noisy", ds.add_noise(clean, gaussian=0.05, seed=0, clip=True))]:
        (tmp_path / name).mkdir()
        for k, image in enumerate(images):
            Image.fromarray(np.uint8((255 * image).round())).save(f"{name}/scan{k}.png")
    return lambda line: (main(line.split()), *capsys.readouterr())
