"""Design and analysis of simulation experiments on PyTorch."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdase import acquisition as acquisition
    from torchdase import designs as designs
    from torchdase import errors as errors
    from torchdase import problems as problems
    from torchdase import rsm as rsm
    from torchdase import validation as validation
    from torchdase.kriging.model import Kriging as Kriging
    from torchdase.kriging.stochastic import StochasticKriging as StochasticKriging
    from torchdase.loading import load as load
    from torchdase.methods.ego import EGO as EGO
    from torchdase.methods.krimp import KrIMP as KrIMP
    from torchdase.methods.rsm import RSM as RSM
    from torchdase.region import LinearConstraint as LinearConstraint
    from torchdase.regression.model import Polynomial as Polynomial
    from torchdase.resampling.bootstrap import bootstrap as bootstrap
    from torchdase.space import Categorical as Categorical
    from torchdase.space import Integer as Integer
    from torchdase.space import Real as Real
    from torchdase.space import Space as Space
    from torchdase.space import Uncertain as Uncertain
    from torchdase.study.calls import evaluate as evaluate
    from torchdase.study.calls import maximize as maximize
    from torchdase.study.calls import minimize as minimize
    from torchdase.study.command import Command as Command
    from torchdase.study.study import Study as Study
    from torchdase.study.vectorized import vectorized as vectorized
    from torchdase.validation import validate as validate

__version__ = "0.1.0"

# Names are imported on first use, so that importing the package does not import torch.
_SUBMODULES = ("acquisition", "designs", "errors", "problems", "rsm", "validation")
_HOMES = {
    "Categorical": "space",
    "Command": "study.command",
    "EGO": "methods.ego",
    "Integer": "space",
    "Kriging": "kriging.model",
    "KrIMP": "methods.krimp",
    "LinearConstraint": "region",
    "Polynomial": "regression.model",
    "RSM": "methods.rsm",
    "Real": "space",
    "Space": "space",
    "StochasticKriging": "kriging.stochastic",
    "Study": "study.study",
    "Uncertain": "space",
    "bootstrap": "resampling.bootstrap",
    "evaluate": "study.calls",
    "load": "loading",
    "maximize": "study.calls",
    "minimize": "study.calls",
    "validate": "validation",
    "vectorized": "study.vectorized",
}
__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
