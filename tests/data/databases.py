"""Seeded databases of varied content and noise: sound ones, and spoiled copies of them."""

import io
from functools import cache

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data

import dynsamp as ds

PHOTOGRAPHS = ["astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "moon", "page", "rocket"]
CONTENTS = ["photographs", "colour", "brain", "blobs", "beads", "discs", "volumes"]
NOISES = ["gaussian", "strong", "clipped", "photons", "few photons", "salt and pepper", "missing", "correlated"]
NOISES += ["speckle", "magnitude", "jpeg", "two shots", "hot pixels"]
SPOILS = ["shift", "gain", "offset", "flip", "unrelated", "off by one"]


@cache
def source(name):
    return ds.brain_slices(100) if name == "brain" else getattr(data, name)() / 255


def window(image, shape, rng):
    corner = [rng.integers(n - size + 1) for n, size in zip(image.shape, shape, strict=False)]
    return image[tuple(slice(start, start + size) for start, size in zip(corner, shape, strict=True))]


def scene(content, shape, rng):
    if content in ("photographs", "colour"):
        image = source(rng.choice(PHOTOGRAPHS if content == "photographs" else ["astronaut", "chelsea", "coffee"]))
        return window(np.atleast_3d(image).mean(axis=2) if content == "photographs" else image, shape, rng)
    if content == "volumes":
        return window(source("brain")[:, 20:130, 20:130], (12, 40, 40), rng)
    if content == "brain":
        return window(source("brain")[rng.integers(100)], shape, rng)
    if content == "discs":
        rows, columns = np.indices(shape)
        discs = rng.random((8, 4)) * [*shape, min(shape) / 4, 0.3]
        return (0.1 + sum(level * (np.hypot(rows - y, columns - x) < 3 + r) for y, x, r, level in discs)).clip(0, 1)
    seeds = rng.random(shape) < 0.005 if content == "beads" else rng.normal(size=shape)
    image = ndimage.gaussian_filter(1.0 * seeds, rng.uniform(1.2, 2.5 if content == "beads" else 5))
    return 0.05 + 0.9 * (image - image.min()) / (np.ptp(image) or 1)


def with_noise(image, noise, strength, rng):
    sigma, white = 0.01 * 12**strength, rng.normal(size=image.shape)
    recipes = {
        "strong": {"gaussian": 0.2 + 0.8 * strength},
        "clipped": {"gaussian": 2.5 * sigma, "clip": True},
        "photons": {"poisson": 300 / 20**strength},
        "few photons": {"poisson": 10 / 8**strength},
        "salt and pepper": {"gaussian": sigma / 3, "salt_and_pepper": 0.02 + 0.3 * strength},
        "missing": {"gaussian": sigma / 2, "missing": 0.05 + 0.4 * strength},
    }
    if noise in recipes:
        return ds.add_noise(image.clip(0), seed=rng, **recipes[noise])
    if noise == "correlated":
        blurred = ndimage.gaussian_filter(white, [0.6 + strength] * 2 + [0] * (image.ndim - 2))
        return image + sigma * blurred / blurred.std()
    if noise == "speckle":
        return image * rng.gamma(20 / 10**strength, 10**strength / 20, image.shape)
    if noise == "magnitude":
        return np.hypot(image + sigma * white, sigma * rng.normal(size=image.shape))
    if noise == "jpeg" and (image.ndim == 2 or image.shape[2] == 3):
        file = io.BytesIO()
        Image.fromarray(np.uint8((255 * (image + sigma / 3 * white)).round().clip(0, 255))).save(file, "JPEG")
        return np.array(Image.open(file)) / 255
    return image + sigma * white + 50 * (noise == "hot pixels") * (rng.random(image.shape) < 5e-4)


def spoiled(scenes, spoil, others, rng):
    space = tuple(range(scenes[0].ndim - (scenes[0].shape[-1] == 3)))
    if spoil == "shift":
        offset = rng.integers(-5, 6, len(space)) // (1 + (len(space) == 3))
        offset[-1] = rng.choice([-4, -3, -2, 2, 3, 4])
        return [ndimage.shift(image, [*offset, 0][: image.ndim], order=0, mode="nearest") for image in scenes]
    if spoil == "flip":
        axes = [space[-1:], space[-2:-1], space[-2:]][rng.integers(3)]
        return [np.flip(image, axes) for image in scenes]
    gain, offset = rng.choice([0.2, 0.5, 0.7, 1.4, 2, 5]), rng.uniform(0.15, 0.5)
    return {
        "gain": [gain * image for image in scenes],
        "offset": [image + offset for image in scenes],
        "unrelated": others,
        "off by one": scenes[1:] + scenes[:1],
    }[spoil]


def database(seed, spoil=None):
    "Four pairs, and what they are. The scenes are spoiled before the noise is added, as they would be in life."
    rng = np.random.default_rng(seed)
    content, noise, strength = rng.choice(CONTENTS), rng.choice(NOISES), rng.random()
    shape = tuple(rng.integers(40, 97, 2))
    scenes, others = ([scene(content, shape, rng) for _ in range(4)] for _ in range(2))
    if content == "brain" and spoil == "off by one":
        scenes = list(window(source("brain"), (4, *shape), rng))
    seen = spoiled(scenes, spoil, others, rng) if spoil else scenes
    noisy = [with_noise(image, noise, strength, rng) for image in seen]
    clean = [with_noise(image, noise, strength, rng) for image in scenes] if noise == "two shots" else scenes
    pairs = ds.Pairs(clean, noisy, channel_axis=-1 if content == "colour" else None)
    return pairs, f"{content}, {noise} {strength:.2f}"
