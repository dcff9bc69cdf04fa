"""What `sensitivity` says of a model: Sobol indices, Shapley effects, or both."""

from __future__ import annotations

from typing import Any

import pandas as pd

import torchdase as td
from torchdase.cli.sources import even_space
from torchdase.errors import InputError
from torchdase.metamodel.separate import parts_of
from torchdase.metamodel.spaces import space_for
from torchdase.space.space import Space, assumption_of, coding


def shares_of(model: Any, shapley: bool, even: bool, seed: int) -> tuple[dict[str, Any], list[str]]:
    """A record for JSON, and the same as texts.

    Dependent inputs get Shapley effects unasked. They get Sobol indices too, with a warning, unless
    the dependence was declared.
    """
    parts = [(part, _space_of(part, even)) for part in parts_of(model)]
    spaces = [space for _, space in parts]
    dependent = [space for space in spaces if coding(space).dependent]
    results: dict[str, list[Any]] = {}
    if shapley or dependent:
        results["shapley"] = [td.shapley(*part, of="run", seed=seed) for part in parts]
    if all(assumption_of(space) for space in dependent):
        results["indices"] = [td.sobol(*part, seed=seed) for part in parts]

    assumptions = dict.fromkeys(filter(None, map(assumption_of, spaces)))
    record: dict[str, Any] = {"assumption": " ".join(assumptions) or None}
    texts = []
    for key, by_part in results.items():
        frames = [result.to_frame() for result in by_part]
        if len(parts) == 1:
            record[key] = frames[0]
            texts.append(str(by_part[0]))
        else:
            record[key] = pd.concat(frames, keys=model.output_names, names=["output"])
            texts += map("{}: {}".format, model.output_names, by_part)
    return record, texts


def _space_of(model: Any, even: bool) -> Space:
    observations = model.snapshot().observations
    space = space_for(observations, None)
    if even and assumption_of(space) is None:
        raise InputError("--even is for runs without a space, and these have one.")
    return even_space(observations.inputs, observations.X) if even else space
