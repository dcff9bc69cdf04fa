"""Design and analysis of simulation experiments on PyTorch."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchdase import acquisition as acquisition
    from torchdase import designs as designs
    from torchdase import errors as errors
    from torchdase import problems as problems
    from torchdase import robust as robust
    from torchdase import rsm as rsm
    from torchdase import sensitivity as sensitivity
    from torchdase import validation as validation
    from torchdase._files.tables.reading import read_table as read_table
    from torchdase.kriging.linked.cokriging import CoKriging as CoKriging
    from torchdase.kriging.linked.fidelities import MultiFidelityKriging as MultiFidelityKriging
    from torchdase.kriging.model import Kriging as Kriging
    from torchdase.kriging.stochastic import StochasticKriging as StochasticKriging
    from torchdase.kriging.variants.curves import CurveKriging as CurveKriging
    from torchdase.loading import load as load
    from torchdase.metamodel.custom import CustomMetamodel as CustomMetamodel
    from torchdase.metamodel.protocol import Metamodel as Metamodel
    from torchdase.methods.calibration.method import Calibration as Calibration
    from torchdase.methods.krimp import KrIMP as KrIMP
    from torchdase.methods.rsm import RSM as RSM
    from torchdase.methods.sampling import RiskSampling as RiskSampling
    from torchdase.methods.screening.bifurcation import Bifurcation as Bifurcation
    from torchdase.methods.screening.morris import Morris as Morris
    from torchdase.methods.search.ego import EGO as EGO
    from torchdase.methods.search.robust_ego import RobustEGO as RobustEGO
    from torchdase.methods.sequential import SequentialDesign as SequentialDesign
    from torchdase.methods.shares import ShapleySampling as ShapleySampling
    from torchdase.methods.shares import SobolSampling as SobolSampling
    from torchdase.regression.model import Polynomial as Polynomial
    from torchdase.report.pages import write_report as write_report
    from torchdase.resampling.bootstrap import bootstrap as bootstrap
    from torchdase.robust.dual import DualResponse as DualResponse
    from torchdase.series.steady import steady_state as steady_state
    from torchdase.simulators.command import Command as Command
    from torchdase.simulators.vectorized import vectorized as vectorized
    from torchdase.space.inputs import Categorical as Categorical
    from torchdase.space.inputs import Fixed as Fixed
    from torchdase.space.inputs import Integer as Integer
    from torchdase.space.inputs import Ordinal as Ordinal
    from torchdase.space.inputs import Real as Real
    from torchdase.space.inputs import Uncertain as Uncertain
    from torchdase.space.region import LinearConstraint as LinearConstraint
    from torchdase.space.space import Space as Space
    from torchdase.study.analyses import morris as morris
    from torchdase.study.analyses import screen as screen
    from torchdase.study.analyses import shapley as shapley
    from torchdase.study.analyses import sobol as sobol
    from torchdase.study.api import evaluate as evaluate
    from torchdase.study.api import maximize as maximize
    from torchdase.study.api import minimize as minimize
    from torchdase.study.api import select_best as select_best
    from torchdase.study.calibrating import calibrate as calibrate
    from torchdase.study.risk import explore as explore
    from torchdase.study.risk import risk as risk
    from torchdase.study.study import Study as Study
    from torchdase.validation.overview import validate as validate

__version__ = "0.1.0"

# Names are imported on first use, so that importing the package does not import torch.
_SUBMODULES = (
    "acquisition",
    "designs",
    "errors",
    "problems",
    "robust",
    "rsm",
    "sensitivity",
    "validation",
)
_HOMES = {
    "Bifurcation": "methods.screening.bifurcation",
    "Calibration": "methods.calibration.method",
    "Categorical": "space.inputs",
    "CoKriging": "kriging.linked.cokriging",
    "Command": "simulators.command",
    "CurveKriging": "kriging.variants.curves",
    "CustomMetamodel": "metamodel.custom",
    "DualResponse": "robust.dual",
    "EGO": "methods.search.ego",
    "Fixed": "space.inputs",
    "Integer": "space.inputs",
    "Ordinal": "space.inputs",
    "KrIMP": "methods.krimp",
    "Kriging": "kriging.model",
    "LinearConstraint": "space.region",
    "Metamodel": "metamodel.protocol",
    "Morris": "methods.screening.morris",
    "MultiFidelityKriging": "kriging.linked.fidelities",
    "Polynomial": "regression.model",
    "RSM": "methods.rsm",
    "Real": "space.inputs",
    "RiskSampling": "methods.sampling",
    "RobustEGO": "methods.search.robust_ego",
    "SequentialDesign": "methods.sequential",
    "ShapleySampling": "methods.shares",
    "SobolSampling": "methods.shares",
    "Space": "space.space",
    "StochasticKriging": "kriging.stochastic",
    "Study": "study.study",
    "Uncertain": "space.inputs",
    "bootstrap": "resampling.bootstrap",
    "calibrate": "study.calibrating",
    "evaluate": "study.api",
    "explore": "study.risk",
    "load": "loading",
    "maximize": "study.api",
    "minimize": "study.api",
    "morris": "study.analyses",
    "read_table": "_files.tables.reading",
    "risk": "study.risk",
    "screen": "study.analyses",
    "select_best": "study.api",
    "shapley": "study.analyses",
    "sobol": "study.analyses",
    "steady_state": "series.steady",
    "validate": "validation.overview",
    "vectorized": "simulators.vectorized",
    "write_report": "report.pages",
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
