"""The sentences in which a calibration says what its numbers mean."""

from __future__ import annotations

import pandas as pd

from torchdase.errors import listing


def on_misfit(p_value: float, stretch: pd.DataFrame, places: list[str], remedies: list[str]) -> str:
    """`stretch` has the residuals' rows that are furthest off, and `places` names their columns
    for conditions and time."""
    side = "above" if (stretch["measured"] - stretch["simulated"]).mean() > 0 else "below"
    where = [f" {_span(name, stretch[name])}" for name in places if stretch[name].notna().all()]
    advice = f" If the model is to be used anyway, consider {' or '.join(remedies)}." * bool(
        remedies
    )
    return (
        f"No setting fits the measurements (p = {p_value:.3g}), so do not trust the intervals. The "
        f"worst place is {stretch['output'].iloc[0]!r}{','.join(where)}, where they lie {side} the "
        f"simulation. Check the model, the ranges and the errors.{advice}"
    )


def _span(name: str, cells: pd.Series) -> str:
    if not pd.api.types.is_numeric_dtype(cells):
        return f"at {name} {listing(cells.unique())}"
    low, high = cells.min(), cells.max()
    return f"at {name} {low:g}" if low == high else f"from {name} {low:g} to {high:g}"


def on_combination(names: list[str], text: str, lower: float, upper: float) -> str:
    return (
        f"The measurements cannot tell {listing(names)} apart. They determine {text}, which is "
        f"{lower:.4g} to {upper:.4g}."
    )


def on_undetermined(names: list[str]) -> str:
    return (
        f"The measurements do not determine {listing(names)}: both ends of the interval come from "
        "the ranges or the priors."
    )


def on_open_side(names: list[str], side: str) -> str:
    return (
        f"The measurements do not bound {listing(names)} from {side}: that end of the interval "
        "comes from the ranges or the priors."
    )


def on_alternatives(count: int) -> str:
    return (
        f"{count} separate settings fit the measurements, so an interval may span a gap between "
        "them, or leave out an unlikely one. They are in `alternatives`."
    )


def on_scatter(name: str, ratio: float) -> str:
    return (
        f"Repeated measurements of {name!r} scatter {ratio:.3g} times as much as their error says, "
        "so the intervals are too narrow. Raise the error, or leave it out to have it estimated."
    )


def on_estimated_errors(errors: dict[str, float]) -> str:
    parts = ", ".join(f"{error:.3g} for {name!r}" for name, error in errors.items())
    return (
        f"The error of a measurement is estimated as {parts}. The test of fit can then see only a "
        "pattern in the residuals, or a size beyond that of repeated measurements."
    )


def on_run_noise(runs: float | None) -> str:
    """`runs` is how many the measurements are taken to be worth, or None if they have no noise."""
    if runs is None:
        return (
            "The given errors are taken to include the real system's own randomness. If they do "
            "not, give measured_runs."
        )
    amount = "one run" if runs == 1 else f"the mean of {runs:g} runs"
    return f"The measurements are taken to vary as much as {amount} of the simulator."


FEW_RUNS = (
    "The metamodel's error is larger than the measurements', so more runs would narrow the "
    "intervals."
)


def on_unfinished(gain: float) -> str:
    return f"The metamodel expects chi-square to fall by {gain:.3g} more with further runs."


def on_left_out(count: int) -> str:
    return (
        f"{count} runs failed or could not be compared with the measurements. Settings near them "
        "are taken to be implausible."
    )
