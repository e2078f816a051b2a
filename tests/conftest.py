import os
import shutil

import numpy as np
import pytest
from pydicom.dataset import Dataset
from pydicom.uid import CTImageStorage, generate_uid


def pytest_collection_modifyitems(items):
    "The notebooks take longest. Run last, they would keep one worker busy while the other waits."
    items.sort(key=lambda item: item.path.name != "test_notebooks.py")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def dicom():
    "A function that makes a dataset of these pixels and tags, and saves it if it is given a path."

    def make(pixels, path=None, photometric="MONOCHROME2", bits=None, **tags):
        dataset = Dataset()
        dataset.SOPClassUID, dataset.SeriesInstanceUID, dataset.PatientID = CTImageStorage, "1.2.3", "phantom"
        dataset.set_pixel_data(pixels, photometric, bits or 8 * pixels.itemsize)
        dataset.SOPInstanceUID = generate_uid()
        dataset.update(tags)
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            dataset.save_as(path, enforce_file_format=True)
        return dataset

    return make


@pytest.fixture
def series(dicom):
    "A function that saves a sagittal series, slice k as `names[k]`, with instance numbers that run the other way."

    def make(volume, folder, names, step=2.5, **tags):
        for k, name in enumerate(names):
            geometry = {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1], "ImagePositionPatient": [-step * k, 7, 9]}
            if name is not None:
                dicom(volume[k], folder / name, PixelSpacing=[0.5, 0.75], InstanceNumber=50 - k, **geometry, **tags)

    return make


@pytest.fixture
def needs():
    "A function that finds a program. Without it a test is skipped, unless CI=true."

    def find(program):
        if not shutil.which(program):
            (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{program} is not installed")
        return program

    return find
