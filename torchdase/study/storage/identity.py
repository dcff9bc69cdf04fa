"""What makes two studies the same one, so that a file is resumed only by its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchdase.errors import StorageError, StudyWarning, listing, warn
from torchdase.simulators.function import Fingerprint
from torchdase.space.inputs import KINDS, Input, Uncertain, from_unit, options_of
from torchdase.space.space import Space, coding
from torchdase.space.storage import Tabulated
from torchdase.study.storage.ledger import ADDED, Ledger

_PROBABILITIES = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])


class DifferentStudyError(StorageError):
    def __init__(self, finding: str, remedy: str = "", new_inputs: Sequence[str] = ()) -> None:
        super().__init__(f"{finding} {remedy}".strip())
        self.finding, self.new_inputs = finding, new_inputs


def describe_space(space: Space) -> dict[str, Any]:
    inputs = {name: _describe(item) for name, item in coding(space).whole.items()}
    matrix = coding(space).correlation
    correlation = None if matrix is None else matrix.round(12).tolist()
    return {"named": coding(space).named, "inputs": inputs, "correlation": correlation}


def described_space(described: dict[str, Any]) -> Space:
    """For a file that has no more than this. A distribution is interpolated."""

    def restored(kind: str, **options: Any) -> Any:
        if kind != "Uncertain":
            return KINDS[kind](**options)
        return Uncertain(Tabulated.through(_PROBABILITIES, np.array(options["quantiles"])))

    items = {name: restored(**item) for name, item in described["inputs"].items()}
    given = items if described["named"] else list(items.values())
    return Space(given, correlation=described["correlation"])


def _describe(item: Input) -> dict[str, Any]:
    if isinstance(item, Uncertain):
        # A distribution is code, so it is known by its quantiles.
        quantiles = from_unit(item, _PROBABILITIES)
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


def space_differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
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
    differences = space_differences(old["space"], new["space"])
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
        old_inputs = old["space"]["inputs"]
        varied = (n for n, item in new["space"]["inputs"].items() if item["kind"] != "Fixed")
        fill = [name for name in varied if name not in old_inputs]
        option = f", fill={{{', '.join(f'{name!r}: ...' for name in fill)}}}" if fill else ""
        raise DifferentStudyError(
            f"{path} holds a different study: {'; '.join(differences)}.",
            "Use the same settings to resume it, or carry its runs over to another file: "
            f"td.Study(..., storage='new.db').add({str(path)!r}{option}).",
            fill,
        )
    merged = {name: new[name] if value is None else value for name, value in old.items()}
    return merged | {"maximize": new["maximize"]} if new["objective"] else merged


def check_simulator(ledger: Ledger, fingerprint: Fingerprint | None) -> None:
    """Results of two models must not mix unnoticed. Until a run succeeds, it is being mended."""
    if fingerprint is None:
        return
    new = {"model": fingerprint.model, "files": fingerprint.files}
    old, path = ledger.setting("simulator", new), ledger.database.path
    made = sum(run.status == "ok" and run.purpose != ADDED for run in ledger.snapshot())
    model = [n for n in old["model"] | new["model"] if old["model"].get(n) != new["model"].get(n)]
    files = [name for name, own in new["files"].items() if old["files"].get(name, own) != own]
    if made and (model or files) and not fingerprint.accepts_changes:
        finding = f"Since the study made its {made} runs, {' and '.join(model or files)} changed."
        if model:
            raise StorageError(
                f"{finding} If the model is the same, go on with Command(accept_changes=True), or "
                f"run --accept-changes. If not, use another file{f' than {path}' * bool(path)}."
            )
        warn(f"{finding} If that changes the results, discard those runs.", StudyWarning)
    ledger.set("simulator", new)
