"""Outputs that are missing in some runs: a model for each, on the runs that have it."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdase._data.columns import Outputs
from torchdase._files.archive import group, read_archive, version_of, write_archive
from torchdase._files.atomic import PathLike
from torchdase._numerics.devices import CPU, to_numpy
from torchdase.errors import InputError, check_choice, listing
from torchdase.results import Prediction, Result, RunNoise, Summary
from torchdase.space.space import space_of

Kind = TypeVar("Kind", bound=type[Any])

KIND = "separate"
# The options that have a value for each run.
_BY_RUN = ("streams", "blocks")


@dataclass(frozen=True, repr=False, eq=False)
class _Predictions(Prediction):
    _parts: list[Prediction]

    def interval(
        self, level: float = 0.9, *, future_run: bool = False, textbook: bool = False
    ) -> tuple[Tensor, Tensor]:
        ends = [
            own.interval(level, future_run=future_run, textbook=textbook) for own in self._parts
        ]
        lower, upper = (torch.stack(side, -1) for side in zip(*ends, strict=True))
        return lower, upper


class SeparateModels:
    """What a metamodel's class gives if some outputs are NaN in runs that have others.

    It fits, predicts and is saved as one. For anything else, `model[name]` is that output's model.
    """

    def __init__(self, models: Mapping[str, Any]) -> None:
        self._models = dict(models)

    def __getitem__(self, name: str) -> Any:
        check_choice("output", name, self._models)
        return self._models[name]

    def __repr__(self) -> str:
        return f"SeparateModels({self._models})"

    @property
    def input_names(self) -> tuple[str, ...]:
        return self[self.output_names[0]].input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self._models)

    def fit(self, seed: int | None = 0, **options: Any) -> Self:
        for model in self._models.values():
            model.fit(seed, **options)
        return self

    def predict(self, X: Any) -> Prediction:
        """With a last dimension for the outputs."""
        parts = [model.predict(X) for model in self._models.values()]

        def stacked(name: str) -> Tensor:
            return torch.stack([getattr(own, name) for own in parts], -1)

        outputs, noise = (
            Outputs(self.output_names, False),
            RunNoise(lambda: stacked("noise_variance")),
        )
        return _Predictions(stacked("mean"), stacked("variance"), outputs, parts, _noise=noise)

    def gradient(self, X: Any) -> Tensor:
        return torch.stack([model.gradient(X) for model in self._models.values()], -2)

    def summary(self) -> Summary:
        parts = {name: model.summary() for name, model in self._models.items()}
        heading = "\n".join(f"{name}: {own.heading}" for name, own in parts.items())
        tables = {name: own.to_frame() for name, own in parts.items()}
        side_by_side = all(table.shape[1] == 1 for table in tables.values())
        whole = (
            pd.concat(tables.values(), axis=1)
            if side_by_side
            else pd.concat(tables, names=["output"])
        )
        return Summary(heading, whole)

    def snapshot(self) -> NoReturn:
        raise InputError(
            f"{listing(self._models)} were fitted to different runs, so take one at a time, as "
            f"model[{self.output_names[0]!r}]."
        )

    def save(self, path: PathLike) -> None:
        """One file with each model as it saves itself."""
        headers, tensors = [], dict[str, Tensor]()
        with tempfile.TemporaryDirectory() as folder:
            for j, model in enumerate(self._models.values()):
                model.save(Path(folder) / "part")
                header, own = read_archive(Path(folder) / "part")
                headers.append(header)
                tensors |= {f"{j}.{name}": value for name, value in own.items()}
        header = {"kind": KIND, "names": self.output_names, "parts": headers}
        write_archive(path, header | {"version": max(map(version_of, headers))}, tensors)


def restore(header: dict[str, Any], tensors: dict[str, Tensor], part: Callable[..., Any]) -> Any:
    models = (part(own, group(tensors, f"{j}.")) for j, own in enumerate(header["parts"]))
    return SeparateModels(dict(zip(header["names"], models, strict=True)))


def parts_of(model: Any) -> list[Any]:
    """The model itself, or else each output's own."""
    whole = getattr(model, "is_complete", not isinstance(model, SeparateModels))
    return [model] if whole else [model[name] for name in model.output_names]


def _partly_missing(y: Any) -> pd.DataFrame | None:
    """The outputs as a table, if there are several and some run has only some."""
    if not isinstance(y, pd.DataFrame | np.ndarray | Tensor) or y.ndim != 2 or y.shape[1] < 2:
        return None
    absent = to_numpy(y.isnan()) if isinstance(y, Tensor) else np.asarray(pd.isna(y))
    if not (absent.any(1) & ~absent.all(1)).any():
        return None
    if isinstance(y, pd.DataFrame):
        return y.rename(columns=str)
    return pd.DataFrame(
        to_numpy(y) if isinstance(y, Tensor) else y, columns=Outputs.infer(y, CPU).names
    )


def separately(
    make: Callable[..., Any], X: Any = None, y: Any = None, *arguments: Any, **options: Any
) -> SeparateModels | None:
    """`make(X, y, ...)` for each output, if they are partly missing."""
    if (outputs := _partly_missing(y)) is None or len(X) != len(outputs):
        return None
    if options.get("gradients") is not None:
        raise InputError("With gradients no output can be missing. Fit a model to each.")
    if (space := space_of(X, options.get("space"))) is not None:
        options["space"] = space
    X, models = X.to_frame() if isinstance(X, Result) else X, {}
    for name, column in outputs.items():
        if not (known := column.notna().to_numpy()).any():
            raise InputError(f"The output {name!r} is NaN in every run.")
        by_run = {
            own: _rows(options[own], known) for own in _BY_RUN if np.ndim(options.get(own, 0))
        }
        models[name] = make(_rows(X, known), column[known], *arguments, **options | by_run)
    return SeparateModels(models)


def splits_missing_outputs(kind: Kind) -> Kind:
    """Make a metamodel's class give `SeparateModels` where that is needed, with its signature."""

    @wraps(kind.__init__, assigned=())
    def new(cls: Any, *arguments: Any, **options: Any) -> Any:
        return separately(cls, *arguments, **options) or object.__new__(cls)

    kind.__new__ = staticmethod(new)  # type: ignore[assignment]
    return kind


def _rows(values: Any, kept: np.ndarray) -> Any:
    if isinstance(values, Tensor):
        return values[np.flatnonzero(kept).tolist()]
    return (values if isinstance(values, pd.DataFrame | pd.Series) else np.asarray(values))[kept]
