"""What the batched work costs on a device: counted on a stand-in, or timed on a GPU."""

from __future__ import annotations

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import torch

import torchdase as td
from benchmarks import measure
from benchmarks.functions import FUNCTIONS
from benchmarks.optimizers import propose_botorch
from benchmarks.peers import botorch_model
from tests import stand_in

Device = str | torch.device
# From a device, to the work on it. What comes before the work is not measured.
Job = Callable[[Device], Callable[[], object]]

_X, _Y = FUNCTIONS["Hartmann 6"].sample(200, 0)
_ARM = FUNCTIONS["robot arm"]


def _refits(device: Device, noisy: bool = False) -> Callable[[], object]:
    (X, y), options = _ARM.sample(80, 0), {"correlation": "gaussian", "device": device}
    runs = np.random.default_rng(0).normal(y.repeat(10), 0.1)
    model = (
        td.StochasticKriging(X.repeat(10, 0), runs, **options)
        if noisy
        else td.Kriging(X, y, **options)
    )
    return partial(td.bootstrap, model.fit(), 1000)


def _predictions(device: Device) -> Callable[[], object]:
    model = td.Kriging(*_ARM.sample(400, 0), correlation="gaussian", device=device).fit()
    return partial(model.predict, _ARM.sample(10**5, 1)[0])


def _proposals(count: int, device: Device, **goal: object) -> Callable[[], object]:
    space = td.Space([(0, 1)] * 6)
    runs = space.from_unit(_X).assign(y=_Y, size=np.square(_X - 0.6).sum(1), tilt=_X @ _X[0])

    def propose() -> pd.DataFrame:
        study = td.Study(space, **{"objective": "y"} | goal, device=device)
        study.add(runs)
        return study.ask(count)

    return propose


def _frontier(device: Device) -> Callable[[], object]:
    problem = td.problems.order_quantity
    runs = td.designs.full_factorial(problem.space, 6).to_frame()
    fitted = td.DualResponse(runs, problem(runs), space=problem.space, device=device).fit()
    return fitted.frontier


JOBS: dict[str, Job] = {
    "1,000 refits, n = 80": _refits,
    "the same for stochastic Kriging": partial(_refits, noisy=True),
    "100,000 predictions, n = 400": _predictions,
    "64 proposals": partial(_proposals, 64),
    "1,024 proposals": partial(_proposals, 1024),
    "1,024 with a constraint": partial(_proposals, 1024, constraints={"size": (None, 0.6)}),
    "64 for two objectives": partial(_proposals, 64, objective=["y", "size"]),
    "64 for three objectives": partial(_proposals, 64, objective=["y", "size", "tilt"]),
    "a robust frontier of 20 points and 200 resamples": _frontier,
}


def _counts() -> dict[str, dict[str, int]]:
    stand_in.MEMORY.free, rows = 2**33, {}
    with stand_in.activated() as device:
        for name, job in JOBS.items():
            work = job(device)
            stand_in.COUNTS.clear()
            work()
            rows[name] = {key: stand_in.COUNTS[key] for key in ("operations", "waits")}
    return rows


def device_costs() -> pd.DataFrame:
    """Operations and waits on a second device.

    Counted on the tests' stand-in, which runs on the CPU and says nothing about a GPU's speed. An
    operation is one of torch's, views included; at a wait, the host needs a value from the device.
    Proposals are from 200 runs of Hartmann 6, fitting included.
    """
    if not stand_in.POSSIBLE or torch.cuda.is_available():
        raise measure.Unavailable("the stand-in needs a recent torch, and no real device beside it")
    # The stand-in must be there before autograd's first use.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return pd.DataFrame(process.submit(_counts).result(), dtype=float).T


def _botorch_jobs(device: Device) -> dict[str, Callable[[], object]]:
    X, y = _ARM.sample(80, 0)
    resamples = td.bootstrap(td.Kriging(X, y, correlation="gaussian").fit(), 1000).resamples
    model = botorch_model(*_ARM.sample(400, 0), device=device)
    parts = torch.tensor(_ARM.sample(10**5, 1)[0], device=device).split(250)
    return {
        "1,000 refits, n = 80": partial(
            botorch_model, np.tile(X, (1000, 1, 1)), resamples.numpy(), device=device
        ),
        "100,000 predictions, n = 400": torch.no_grad()(
            lambda: [model.posterior(part).variance for part in parts]
        ),
        "64 proposals": partial(propose_botorch, _X, _Y, 64, 0, device),
    }


def against_the_cpu(device: Device) -> pd.DataFrame:
    theirs, rows = _botorch_jobs(device), {}
    for name, job in JOBS.items():
        (there, _), (here, _) = measure.raced(
            {"there": job(device), "here": job("cpu")}, 3
        ).values()
        rows[name] = {"seconds": there, "times as fast as the CPU": here / there}
        if name in theirs:
            rows[name]["times as fast as BoTorch"] = measure.timed(theirs[name], 1)[0] / there
    return pd.DataFrame(rows).T


def gpu() -> pd.DataFrame:
    """A GPU against the CPU and BoTorch.

    The work of `device_costs`. The CPU has its compiled kernels. BoTorch is on the GPU too, with
    its default model: it refits the same resamples as one batch, and picks greedily with qLogEI.
    """
    if measure.device() == "cpu":
        raise measure.Unavailable("it needs a GPU: make benchmarks ONLY=gpu DEVICE=cuda")
    return against_the_cpu(measure.device())
