"""The flags that shape a metamodel, for every command that fits one."""

from __future__ import annotations

import inspect
from typing import Any

import torchdase as td
from torchdase.cli.common import Flags, note, with_flags
from torchdase.errors import InputError, check_choice, listing

_FLAGS: Flags = {
    "correlation": (
        str,
        "Kriging's: gaussian, matern52, exponential and so on; by default the best.",
    ),
    "link": (str, "Kriging's: identity, log or logit; by default the data choose."),
    "trend": (str, "Kriging's: constant, linear or quadratic."),
    "nugget": (str, "For Kriging of noisy runs that are not repeated: fit, or a share."),
    "monotone": (list[str], "For Kriging: load=increasing, or decreasing. Repeat it for several."),
    "quantile": (float, "Model this quantile of each point's runs, and not their mean."),
    "fidelity": (
        str,
        "The column with each run's level, for multi-fidelity Kriging. The level with the fewest "
        "runs is the best, unless they are listed from the cheapest, as mesh=coarse,fine.",
    ),
    "terms": (str, "A polynomial's, with commas between, such as a,b,a:b,a^2."),
    "transform": (str, "Fit a polynomial to the log or the rank of the output."),
    "inference": (str, "A polynomial's: classic, sandwich, replications, bootstrap and so on."),
}
fits_models = with_flags("shape", _FLAGS)


def _options(shape: dict[str, Any]) -> dict[str, Any]:
    options = dict(shape)
    if "terms" in shape:
        options["terms"] = [term.strip() for term in shape["terms"].split(",")]
    if shape.get("nugget", "fit") != "fit":
        try:
            options["nugget"] = float(shape["nugget"])
        except ValueError:
            raise InputError(
                f"--nugget must be fit or a number, not {shape['nugget']!r}."
            ) from None
    if "monotone" in shape:
        ways = dict(text.rpartition("=")[::2] for text in shape["monotone"])
        options["monotone"] = ways.get("", ways)
    return options


def fitted_to(
    source: Any, kind: str, degree: int, shape: dict[str, Any], seed: int, device: str
) -> Any:
    """A flag that only one kind of model has chooses that kind."""
    from torchdase.study.tables import fit_model

    if "fidelity" in shape or kind in ("cokriging", "curve"):
        return _linked(source, kind, shape, device).fit(seed)
    classes = {
        "kriging": td.Kriging,
        "stochastic": td.StochasticKriging,
        "polynomial": td.Polynomial,
    }
    check_choice("--model", kind, ["auto", *classes, "cokriging", "curve"])
    lacking = {
        name: [flag for flag in shape if flag not in inspect.signature(own).parameters]
        for name, own in classes.items()
    }
    if kind == "auto" and (lacking["kriging"] or lacking["stochastic"]):
        kind = min(lacking, key=lambda name: len(lacking[name]))
    if lacking.get(kind):
        raise InputError(f"--{lacking[kind][0]} has no meaning for --model {kind}.")
    return fit_model(source.runs, source.space, seed, device, kind, degree, **_options(shape))


def _linked(source: Any, kind: str, shape: dict[str, Any], device: str) -> Any:
    """A model of several outputs together, or of several levels."""
    X, y, space = source.runs.X, source.runs.y, source.space
    if "fidelity" in shape and kind != "auto":
        raise InputError("--fidelity chooses the model itself, so leave out --model.")
    if unused := set(shape) - {"fidelity", "correlation"}:
        raise InputError(f"--{min(unused)} has no meaning for this model.")
    options = {"correlation": shape.get("correlation", "auto"), "device": device}
    if "fidelity" not in shape:
        return (td.CoKriging if kind == "cokriging" else td.CurveKriging)(
            X, y, space=space, **options
        )
    name, _, listed = shape["fidelity"].partition("=")
    if name not in X:
        raise InputError(f"--fidelity must be among the inputs, {listing(X)}. Name it in --inputs.")
    labels = X[name].map(lambda own: f"{own:g}" if isinstance(own, float) else str(own))
    counts = X.assign(**{name: labels}).drop_duplicates()[name].astype(str).value_counts()
    order = [own.strip() for own in listed.split(",")] if listed else list(counts.index)
    if sorted(order) != sorted(counts.index) or (not listed and counts.duplicated().any()):
        raise InputError(
            f"List the levels from the cheapest, as --fidelity {name}={','.join(counts.index)}"
        )
    note(f"Levels of {name}, from the cheapest: {', '.join(order)}.")
    space = space and {own: item for own, item in space.items() if own != name}
    levels = [(labels == own) & y.notna().all(axis=1) for own in order]
    X, y = X.drop(columns=name), y.squeeze(axis=1)
    return td.MultiFidelityKriging(
        [X[own] for own in levels], [y[own] for own in levels], space=space, **options
    )
