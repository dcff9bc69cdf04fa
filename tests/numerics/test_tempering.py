import numpy as np
import torch
from scipy.stats import beta, kstest

from tests.support import close
from torchdase._numerics.tempering import Peaks, Sampler

WARPS = torch.tensor([50.0, 1e-6], dtype=torch.float64)


def test_each_island_gets_its_own_distribution():
    powers, rng = torch.tensor([[2.0], [30.0]], dtype=torch.float64), np.random.default_rng(0)
    sampler = Sampler(
        lambda u: (powers - 1) * u[..., 0].log() + 4 * (1 - u[..., 0]).log(), None, WARPS, rng
    )
    samples = sampler.sample(torch.tensor(rng.random((2, 1000, 2))), 6, 40).numpy()
    for island, power in zip(samples, (2, 30), strict=True):
        assert kstest(island[:, 0], beta(power, 5).cdf).statistic < 0.06
        assert kstest(island[:, 1], "uniform").statistic < 0.06


def test_a_known_narrow_peak_gets_its_share_beside_a_plateau():
    centre, width = torch.tensor([0.3, 0.6], dtype=torch.float64), 1e-5

    def log_density(u):
        peak = (-((u - centre) / width).square().sum(-1) / 2).exp() / (2 * np.pi * width**2)
        return (0.8 * peak + 0.2).log()

    rng = np.random.default_rng(0)
    peaks = Peaks(centre[None], torch.eye(2, dtype=torch.float64)[None] / (3 * width))
    sampler = Sampler(log_density, None, WARPS, rng, peaks)
    samples = sampler.sample(torch.tensor(peaks.draw(2000, rng))[None], 6, 20)[0]
    close(((samples - centre).abs().amax(-1) < 6 * width).double().mean(), 0.8, atol=0.05)
