"""A third prior, written as a user would: u minimises ½‖u − f‖² + ½ α ‖∇u‖²."""

from dataclasses import dataclass, field

import numpy as np
from scipy.fft import dctn, idctn

import dynsamp as ds


@dataclass(frozen=True)
class Quadratic(ds.WeightedPrior):
    weights: dict = field(default_factory=lambda: {"smoothing": 1.0})

    name = "quadratic"
    description = "quadratic smoothing"
    noise_exponent = 1.5

    def solve(self, noisy, request):
        axes = range(1, noisy.ndim)
        eigenvalues = sum(np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in noisy.shape[1:])))
        return idctn(dctn(noisy, axes=axes) / (1 + self.weights["smoothing"] * eigenvalues), axes=axes)

    def derivatives(self, clean, noisy, request):
        u = self.solve(noisy, request)
        sensitivity = self.solve(u - noisy, request) / self.weights["smoothing"]
        return ds.Derivatives.from_sensitivities(u - clean, [sensitivity])

    def reach(self, scene):
        return 7 * self.weights["smoothing"] ** 0.5
