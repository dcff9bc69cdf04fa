"""Pictures of screening, sensitivity and risk."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from torchdase.errors import check_choice
from torchdase.methods.screening.morris import ElementaryEffects
from torchdase.methods.screening.results import Screening
from torchdase.plots.style import (
    BLUE,
    GREY,
    MOST_ROWS,
    ORANGE,
    RED,
    intervals,
    name_axis,
    picture,
    row_label,
    text,
    wrapped,
)
from torchdase.sensitivity.curves import MainEffects, curves_of
from torchdase.sensitivity.indices import SobolIndices
from torchdase.sensitivity.risk import Risk, event_of
from torchdase.sensitivity.shapley import ShapleyEffects

_VERDICTS = {
    "split": BLUE,
    "important": RED,
    "unimportant": "#cccccc",
    "unresolved": ORANGE,
    "failed": "black",
}


def _of_output(table: pd.DataFrame, output: str | None) -> pd.DataFrame:
    if table.index.names[0] != "output":
        return table
    names = list(table.index.unique(0))
    check_choice("output", output or names[0], names)
    return table.xs(output or names[0])


def draw_effects(effects: pd.Series, output: str, axes: Axes) -> None:
    shown = effects[effects.abs().nlargest(MOST_ROWS).index]
    axes.barh(range(len(shown)), shown, 0.6, color=BLUE)
    axes.set_yticks(range(len(shown)), [row_label(name, len(shown)) for name in shown.index])
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel=wrapped(f"change in {output}", 70), ylim=(len(shown) - 0.5, -0.5))
    axes.spines[["top", "right"]].set_visible(False)


@picture.register
def _tree(result: Screening, axes: Axes) -> None:
    groups = result.groups
    colors = groups["verdict"].map(_VERDICTS)
    axes.barh(
        groups["depth"],
        groups["size"],
        0.7,
        groups["start"],
        color=colors,
        edgecolor="white",
        linewidth=0.5,
    )
    found = groups[groups["verdict"] == "important"]
    axes.plot(found["start"] + 0.5, found["depth"], "D", color=RED, markersize=5)
    for row in found[:MOST_ROWS].itertuples():
        axes.annotate(
            text(row.first),
            (row.start + 0.5, row.depth + 0.4),
            ha="center",
            va="top",
            rotation=90,
            fontsize="small",
        )
    axes.set(
        xlabel="inputs, in the order of switching",
        ylabel="splits",
        ylim=(groups["depth"].max() + 2, -1.5),
    )
    axes.set_yticks(range(groups["depth"].max() + 1))
    handles = [
        Patch(color=_VERDICTS[verdict], label=verdict) for verdict in groups["verdict"].unique()
    ]
    axes.legend(handles=handles, ncols=len(handles), loc="upper center", frameon=False)


@picture.register
def _morris(result: ElementaryEffects, axes: Axes, output: str | None = None) -> None:
    table = _of_output(result.to_frame(), output)
    axes.plot(table["mu_star"], table["sigma"], "o", color=BLUE)
    for name in result.important[:MOST_ROWS]:
        axes.annotate(
            text(name),
            tuple(table.loc[name, ["mu_star", "sigma"]]),
            (5, 5),
            textcoords="offset points",
        )
    axes.set(xlabel="mean size of the effects", ylabel="their deviation: curvature or interactions")
    axes.margins(0.12)


@picture.register
def _sobol(result: SobolIndices, axes: Axes, output: str | None = None) -> None:
    table = _of_output(result.interval(), output)
    order = table.xs("total")["estimate"].sort_values(ascending=False).index[:MOST_ROWS]
    intervals(axes, table.xs("first_order").loc[order], "estimate", -0.12, label="alone")
    intervals(
        axes,
        table.xs("total").loc[order],
        "estimate",
        0.12,
        color=ORANGE,
        marker="s",
        label="with interactions",
    )
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_xlabel("share of the variance, with 90% interval")
    axes.legend(loc="lower right")


@picture.register
def _shapley(result: ShapleyEffects, axes: Axes, output: str | None = None) -> None:
    table = _of_output(result.interval(), output)
    intervals(axes, table.sort_values("estimate", ascending=False)[:MOST_ROWS], "estimate")
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_xlabel("share of the variance, with 90% interval")


@picture.register
def _main_effect(result: MainEffects, axes: Axes, input: str | None = None) -> None:
    output, curves = curves_of(result)
    name = next(iter(curves)) if input is None else input
    check_choice("input", name, curves)
    curve, values = result[name], curves[name]
    levels = values if isinstance(values, tuple) else ()
    x = np.arange(len(levels)) if levels else values
    axes.fill_between(x, curve["lower"], curve["upper"], color=BLUE, alpha=0.25, linewidth=0)
    axes.plot(x, curve["mean"], "o" if levels else "-", color=BLUE)
    axes.set_ylabel(f"mean {text(output)}, with 90% band")
    name_axis(axes.xaxis, name, levels=levels)


@picture.register
def _risk(result: Risk, axes: Axes) -> None:
    below = "below" in event_of(result)
    order = np.argsort(result.samples * (1 if below else -1))
    shown = np.unique(np.geomspace(1, len(order), 1000).astype(int)) - 1
    axes.semilogy(result.samples[order][shown], result.weights[order].cumsum()[shown], color=BLUE)
    for value in event_of(result).values():
        estimate = result.probability()
        axes.axvline(value, color=GREY, linewidth=0.8)
        axes.plot([value] * 3, estimate, "_-", color=RED)
    axes.set(
        xlabel=text(result.output), ylabel=f"probability of a value {'below' if below else 'above'}"
    )
