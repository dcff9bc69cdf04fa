"""The flags that shape a metamodel, for every command that fits one."""

from __future__ import annotations

import inspect
from typing import Any

import torchdase as td
from torchdase.cli.common import Flags, with_flags
from torchdase.errors import InputError, check_choice

_FLAGS: Flags = {
    "correlation": (
        str,
        "Kriging's: gaussian, matern52, exponential and so on; by default the best.",
    ),
    "trend": (str, "Kriging's: constant, linear or quadratic."),
    "nugget": (str, "For Kriging of noisy runs that are not repeated: fit, or a share."),
    "monotone": (list[str], "For Kriging: load=increasing, or decreasing. Repeat it for several."),
    "quantile": (float, "Model this quantile of each point's runs, and not their mean."),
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

    classes = {
        "kriging": td.Kriging,
        "stochastic": td.StochasticKriging,
        "polynomial": td.Polynomial,
    }
    check_choice("--model", kind, ["auto", *classes])
    lacking = {
        name: [flag for flag in shape if flag not in inspect.signature(own).parameters]
        for name, own in classes.items()
    }
    if kind == "auto" and (lacking["kriging"] or lacking["stochastic"]):
        kind = min(lacking, key=lambda name: len(lacking[name]))
    if lacking.get(kind):
        raise InputError(f"--{lacking[kind][0]} has no meaning for --model {kind}.")
    return fit_model(source.runs, source.space, seed, device, kind, degree, **_options(shape))
