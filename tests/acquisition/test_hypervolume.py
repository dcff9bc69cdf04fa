import numpy as np
import pytest
import torch
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.testing import MockModel, MockPosterior
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close
from torchdase.acquisition.hypervolume import Hypervolume

CPU = torch.device("cpu")


def botorchs(front, reference, mean, variance):
    cells = FastNondominatedPartitioning(torch.tensor(reference), torch.tensor(front))
    model = MockModel(MockPosterior(mean=mean[:, None], variance=variance[:, None]))
    model._num_outputs = len(reference)
    criterion = ExpectedHypervolumeImprovement(model, reference.tolist(), cells)
    return criterion(mean[:, None])


@pytest.mark.parametrize("objectives", [2, 3, 4])
@given(
    size=st.integers(1, 12), later=st.integers(0, 4), ties=st.booleans(), seed=st.integers(0, 99)
)
def test_it_is_botorchs_expected_hypervolume_improvement(objectives, size, later, ties, seed):
    rng, reference = np.random.default_rng(seed), np.full(objectives, -1.0)
    # Some points are dominated, and some lie below the reference.
    points = rng.normal(size=(size + later, objectives)).round(0 if ties else 9)
    added = torch.tensor(points[size:])
    criterion = Hypervolume.of(points[:size], reference, {}, CPU).after(added, 0 * added)
    mean, variance = torch.tensor(rng.uniform(0.1, 2, (2, 7, objectives)))
    found, expected = criterion(mean, variance).exp(), botorchs(points, reference, mean, variance)
    assert (found <= expected + 1e-6).all()
    # Beyond three objectives, the smallest boxes are dropped.
    close(found, expected, 1e-6 if objectives < 4 else 0.02, 1e-9)
