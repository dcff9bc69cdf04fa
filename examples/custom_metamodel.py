"""A metamodel that torchdase does not have, in one file: a smoothing spline of radial functions."""

import numpy as np
import torch

import torchdase as td


class CubicSpline(td.CustomMetamodel):
    """Σ wᵢ |x − xᵢ|³ plus a plane. With no smoothing it interpolates."""

    def __init__(self, X, y, smoothing=1e-3, **options):
        super().__init__(X, y, **options)
        self.smoothing = smoothing

    def refit(self, X, y):
        def basis(points):
            cubes = (points[:, None] - X).square().sum(-1) ** 1.5
            return torch.cat([cubes, points, torch.ones_like(points[:, :1])], 1)

        n, top = len(X), basis(X)
        top.diagonal().add_(self.smoothing)
        bottom = torch.nn.functional.pad(top[:, n:].T, (0, top.shape[1] - n))
        right = torch.nn.functional.pad(y, (0, 0, 0, len(bottom)))
        weights = torch.linalg.solve(torch.cat([top, bottom]), right)
        return lambda points: basis(points) @ weights


if __name__ == "__main__":
    X = td.designs.latin_hypercube(2, 40).coded
    model = CubicSpline(X, np.sin(3 * X[:, 0]) + X[:, 1] ** 2)
    print(
        td.bootstrap(model, 200).predict([0.5, 0.5]), td.validate(model), td.sobol(model), sep="\n"
    )
    model.plot().figure.savefig("spline.png")
