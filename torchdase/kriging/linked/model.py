"""What multi-fidelity Kriging and co-Kriging share as models."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd
import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from torchdase._data.observations import Rows
from torchdase._files.archive import group, write_archive
from torchdase._files.atomic import PathLike
from torchdase._numerics import linalg
from torchdase._numerics.devices import detached, grad_mode, on_device, retry_on_oom, to_numpy
from torchdase._numerics.streams import resolve_seed
from torchdase.errors import InputError, NotFittedError, check_count, check_flag
from torchdase.kriging.correlations import FAMILIES
from torchdase.kriging.fitting.multistart import N_STARTS
from torchdase.kriging.linked.calibration import points_of
from torchdase.kriging.linked.fitted import FittedLinked, Responses
from torchdase.kriging.linked.fitting import Fitter
from torchdase.kriging.linked.runs import Runs
from torchdase.kriging.linked.state import Link, LinkedState
from torchdase.kriging.options import read_families
from torchdase.metamodel.spaces import range_of
from torchdase.results import ModelPlot, Prediction, Summary, drawn
from torchdase.space.space import KnownSpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LinkedModel(Model):
    """A subclass says which rows each task has, which are its parents, and which are predicted."""

    _kind: str  # in files

    def _start(self, given: Sequence[Rows], correlation: Any, noisy: bool | None) -> None:
        if any(rows.y.ndim > 2 for rows in given):
            raise InputError(f"{type(self).__name__} takes data without batch dimensions.")
        families = [own.name for own in read_families(correlation, 1, given[0].y.device)]
        if "power_exponential" in families or not set(families) <= set(FAMILIES):
            raise InputError("correlation must name built-in families, but for power_exponential.")
        self._given, self._links = _over_all_runs(given), list[Link]()
        self._fitter = Fitter(self._parents(), families, check_flag("noisy", noisy), 0)
        self._views: dict[Any, Any] = {}
        self._runs()

    @abstractmethod
    def _tasks(self) -> dict[str, Rows]:
        """Each task's runs, by its label."""

    @abstractmethod
    def _parents(self) -> Mapping[int, Sequence[int]]: ...

    @abstractmethod
    def _responses(self) -> Responses:
        """Those that the model predicts."""

    @abstractmethod
    def snapshot(self) -> FittedLinked:
        """The model as it is now, outside autograd."""

    def _runs(self) -> Runs:
        tasks = self._tasks()
        return Runs.of(list(tasks.values()), list(tasks))

    def _kept(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._views:
            with grad_mode(False):
                self._views[key] = make()
        return self._views[key]

    @property
    def _state(self) -> LinkedState:
        if not self._links:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call .fit().")
        return self._kept("state", lambda: LinkedState(detached(self._runs()), self._links))

    def _view(self, tasks: Sequence[int], rows: Rows) -> FittedLinked:
        name = type(self).__name__
        return self._kept(
            (*tasks, rows.outputs),
            lambda: FittedLinked(name, self._fitter, self._state, tasks, rows),
        )

    def _tracked(self) -> Runs | None:
        wanted = any(rows.X.requires_grad or rows.y.requires_grad for rows in self._given)
        return self._runs() if wanted and torch.is_grad_enabled() else None

    @retry_on_oom
    def fit(self, seed: int | None = 0, *, n_starts: int = N_STARTS) -> Self:
        """Estimate the parameters, from `n_starts` starts in each family."""
        starts = check_count("n_starts", n_starts)
        self._fitter = replace(self._fitter, seed=resolve_seed(seed), n_starts=starts)
        links = self._fitter.fit(self._runs(), list(self._fitter.parents)).links
        self._links, self._views = list(links), {}
        return self

    @retry_on_oom
    def predict(self, X: Any) -> Prediction:
        """The predictor and its variance at points (..., a, k), shaped like y.

        Autograd records if X or the runs require gradients. The first interval takes about ten
        fits' time, for its cross-validation.
        """
        return self._responses().predict(X, self._tracked())

    @retry_on_oom
    def gradient(self, X: Any) -> Tensor:
        """The predictor's gradient: shaped as a prediction, and then one value for each input."""
        return self._responses().gradient(X)

    def leave_one_out(self) -> Prediction:
        """Each distinct point predicted without any of its runs, with the same parameters."""
        return self.snapshot().leave_one_out()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """BoTorch's joint normal distribution of the outputs at points (..., q, k)."""
        own, tracked = self._responses(), self._tracked()
        chosen = list(range(len(own.tasks)) if output_indices is None else output_indices)
        tasks, scale = [own.tasks[j] for j in chosen], own.scale[chosen]
        state = own.state if tracked is None else LinkedState(tracked, self._links)
        X = self._given[0].inputs.read(X, self.device)
        mean, covariance = state.joint(X, tasks)
        mean = own.offset[chosen] + scale * mean.mT
        # Rounding errors are in proportion to the prior variance, which may be far larger.
        noise = 1e3 * linalg.EPSILON * state.loadings[:, tasks].square().sum(0) * scale.square()
        if isinstance(observation_noise, Tensor):
            noise = noise + observation_noise.to(mean)
        elif observation_noise:
            noise = noise + own.run_variance(X)[..., chosen]
        sizes = scale.repeat_interleave(X.shape[-2])
        covariance = sizes[:, None] * (covariance + covariance.mT) / 2 * sizes
        covariance = to_linear_operator(
            covariance + noise.expand_as(mean).mT.flatten(-2).diag_embed()
        )
        found = GPyTorchPosterior(
            MultivariateNormal(mean[..., 0], covariance)
            if len(tasks) == 1
            else MultitaskMultivariateNormal(mean, covariance, interleaved=False)
        )
        return found if posterior_transform is None else posterior_transform(found)

    @property
    def num_outputs(self) -> int:
        return len(self.output_names)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def device(self) -> torch.device:
        return self._given[0].y.device

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._given[0].inputs.names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._given[0].outputs.names

    def _apply(self, function: Callable[[Tensor], Tensor], *arguments: Any, **options: Any) -> Self:
        """How a module moves. Only the device is followed, since the model stays in float64."""
        device = function(self._given[0].y.new_zeros(1)).device
        if device != self.device:
            self._given, self._views = [on_device(rows, device) for rows in self._given], {}
        return self

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_views": {}}

    def summary(self) -> Summary:
        """Each response's parameters and leave-one-out accuracy, as a printable table."""
        state, labels = self._state, list(self._tasks())
        runs, columns = state.runs, {}
        scale, factor = to_numpy(runs.scale), to_numpy(runs.cube.factor)[0]
        errors, task = to_numpy(state.left_out(points_of(runs))[0]), to_numpy(runs.task)
        features = runs.cube.inputs.feature_names
        for link in sorted(state.links):
            size, own = scale[link.task], task == link.task
            slopes = zip(link.parents, link.slopes, strict=True)
            with np.errstate(divide="ignore"):
                lengths = zip(features, np.exp(link.parameters) / factor, strict=True)
            columns[labels[link.task]] = {
                "points": own.sum(),
                "correlation": link.family,
                **{f"lengthscale {name}": value for name, value in lengths},
                "process variance": link.variance * size**2,
                "noise variance": float(state.run_variance(runs.X, [link.task]).mean()) * size**2,
                "leave-one-out RMSE": size * np.sqrt((errors[own] ** 2).mean()),
                **{f"slope on {labels[t]}": slope * size / scale[t] for t, slope in slopes},
            }
        table = pd.DataFrame(columns).astype(object)
        alone = [
            labels[own.task]
            for own in state.links
            if self._fitter.parents[own.task] and not own.parents
        ]
        note = f". No link was found for {', '.join(alone)}" * bool(alone)
        return Summary(f"{type(self).__name__}{note}", table.where(table.notna(), ""))

    def plot(self, ax: Axes | None = None, **options: Unpack[ModelPlot]) -> Axes:
        """As `Kriging.plot`."""
        return drawn(self, ax, options)

    def save(self, path: PathLike) -> None:
        """Write the runs and the parameters to one file, for `torchdase.load`."""
        parts, fitter = [rows.stored() for rows in self._given], self._fitter
        header = {
            "kind": self._kind,
            "rows": [own for own, _ in parts],
            "links": [link._asdict() for link in self._state.links],
            **{name: getattr(fitter, name) for name in ("families", "noisy", "seed", "n_starts")},
        }
        tensors = {
            f"{i}.{name}": own for i, (_, part) in enumerate(parts) for name, own in part.items()
        }
        write_archive(path, header, tensors)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{len(rows.y)} of {label}" for label, rows in self._tasks().items())
        return f"{type(self).__name__}({sizes}, {'fitted' if self._links else 'not fitted'})"


def _over_all_runs(given: Sequence[Rows]) -> list[Rows]:
    """Without a space, analyses go over the range of all runs, and not one response's few."""
    first, X = given[0], torch.cat([rows.X for rows in given])
    inputs = replace(first.inputs, space=KnownSpace(range_of(first.inputs, to_numpy(X))))
    return [replace(rows, inputs=inputs) if first.inputs.space is None else rows for rows in given]


def restore(
    kind: type[LinkedModel],
    header: dict[str, Any],
    tensors: dict[str, Tensor],
    device: torch.device,
) -> Any:
    model = kind.__new__(kind)
    Model.__init__(model)
    given = (Rows.restored(own, group(tensors, f"{i}.")) for i, own in enumerate(header["rows"]))
    model._start([on_device(rows, device) for rows in given], header["families"], header["noisy"])
    model._fitter = replace(model._fitter, seed=header["seed"], n_starts=header["n_starts"])
    model._links = [Link(**own) for own in header["links"]]
    return model
