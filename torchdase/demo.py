"""Optimises an inventory simulation under a service constraint: `torchdase demo`."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchdase.methods.answers.results import Optimum
from torchdase.methods.search.ego import EGO
from torchdase.problems import inventory
from torchdase.study.study import Study

_FILL_RATE = 0.9
_ORANGE = "#d55e00"


def run(budget: int, picture: Path, seed: int = 0, device: str = "cpu") -> Optimum:
    print("Which (s, S) policy costs least, and still meets 90% of demand from stock?")
    print(f"Simulating {budget} runs of 10,000 periods, in batches of 4 policies.\n")
    with Study(
        inventory.space,
        method=EGO(batch_size=4),
        objective="cost",
        constraints={"fill_rate": (_FILL_RATE, None)},
        seed=seed,
        device=device,
    ) as study:
        result = study.run(inventory, budget)
        if result.undecided:
            print(f"The limit is undecided, so up to {budget // 2} more runs will confirm it.\n")
            result = study.confirm(inventory, budget // 2)
    assert isinstance(result, Optimum)
    print(result)
    s, quantity = result.x.values()
    print(f"\nSo: when the inventory position falls below s = {s}, order up to S = {s + quantity}.")
    _draw(result).savefig(picture, dpi=130)
    print(f"The picture is {picture}.")
    return result


def _draw(result: Optimum) -> Figure:
    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    axes = figure.subplots()
    s, quantity = np.meshgrid(np.linspace(900, 1250, 80), np.linspace(1, 500, 80))
    grid = pd.DataFrame({"reorder_point": s.ravel(), "quantity": quantity.ravel()})
    cost, fill_rate = result.model.predict(grid).mean.cpu().numpy().T.reshape(2, *s.shape)
    figure.colorbar(axes.contourf(s, quantity, cost, 14, cmap="Blues"), label="cost per period")
    axes.contourf(s, quantity, fill_rate, [0, _FILL_RATE], colors="none", hatches=["//"])
    axes.contour(s, quantity, fill_rate, [_FILL_RATE], colors="black")
    points = result.history.groupby(list(grid.columns)).size().reset_index(name="runs")
    x, y, runs = points.to_numpy().T
    axes.scatter(
        x, y, s=12 * np.sqrt(runs), c="white", ec="black", label="simulated", clip_on=False
    )
    x, y = result.x.values()
    axes.scatter(x, y, s=260, c=_ORANGE, marker="*", label="best", clip_on=False, zorder=3)
    axes.set(xlabel="reorder point s", ylabel="order quantity S − s")
    axes.set_title("Predicted cost; hatched policies miss the fill rate")
    axes.legend(loc="upper right")
    return figure
