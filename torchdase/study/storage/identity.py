"""What makes two studies the same one, so that a file is resumed only by its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchdase.errors import StorageError, listing
from torchdase.space.inputs import Input, Uncertain, from_unit, options_of
from torchdase.space.space import Space, coding


def describe_space(space: Space) -> dict[str, Any]:
    inputs = {name: _describe(item) for name, item in coding(space).whole.items()}
    matrix = coding(space).correlation
    correlation = None if matrix is None else matrix.round(12).tolist()
    return {"named": coding(space).named, "inputs": inputs, "correlation": correlation}


def _describe(item: Input) -> dict[str, Any]:
    if isinstance(item, Uncertain):
        # A distribution is code, so it is known by its quantiles.
        quantiles = from_unit(item, np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]))
        return {"kind": "Uncertain", "quantiles": quantiles.tolist()}
    return options_of(item)


def _same_input(old: dict[str, Any], new: dict[str, Any]) -> bool:
    if "quantiles" in old and "quantiles" in new:
        slack = 1e-9 * np.ptp(old["quantiles"])
        return np.allclose(old["quantiles"], new["quantiles"], rtol=1e-12, atol=slack)
    return old == new


def _show(item: dict[str, Any]) -> str:
    options = ", ".join(f"{name}={value!r}" for name, value in item.items() if name != "kind")
    return f"{item['kind']}({options})"


def _space_differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    if list(old["inputs"]) != list(new["inputs"]):
        return [f"its space has the inputs {listing(old['inputs'])}, not {listing(new['inputs'])}"]
    if old["correlation"] != new["correlation"]:
        return [f"its space has the correlation {old['correlation']}, not {new['correlation']}"]
    if old["named"] != new["named"]:
        return [f"its space is a {'dict' if old['named'] else 'list'}"]
    return [
        f"in its space, {name!r} is {_show(item)}, not {_show(new['inputs'][name])}"
        for name, item in old["inputs"].items()
        if not _same_input(item, new["inputs"][name])
    ]


def reconcile(
    old: dict[str, Any], new: dict[str, Any], outputs: set[str], path: object
) -> dict[str, Any]:
    """The stored identity, with what only the new one says. None in either says nothing.

    An objective that none of the stored `outputs` has was misspelt, and may be corrected.
    """
    differences = _space_differences(old["space"], new["space"])
    if outputs and not set(old["objective"] or ()) <= outputs:
        old = old | {"objective": None, "maximize": None}
    for name in ("objective", "seed", "crn"):
        if None not in (old[name], new[name]) and old[name] != new[name]:
            differences.append(f"its {name} is {old[name]!r}, not {new[name]!r}")
    if not differences and old["maximize"] and new["maximize"]:
        # Without names, one direction stands for all objectives.
        same = len({*old["maximize"], *new["maximize"]}) == 1
        if not same and old["maximize"] != new["maximize"]:
            ways = ("maximized" if flag else "minimized" for flag in old["maximize"])
            differences.append(f"its objective is {' and '.join(ways)}")
    if differences:
        raise StorageError(
            f"{path} holds a different study: {'; '.join(differences)}. Use the same settings to "
            "resume it, or another file."
        )
    merged = {name: new[name] if value is None else value for name, value in old.items()}
    return merged | {"maximize": new["maximize"]} if new["objective"] else merged
