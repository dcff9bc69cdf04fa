"""What multi-fidelity Kriging and co-Kriging share as models."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, Unpack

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
from torchdase.kriging.linked.couplings import Coupling
from torchdase.kriging.linked.fitted import FittedLinked, Responses
from torchdase.kriging.linked.fitting import Fitter
from torchdase.kriging.linked.runs import Runs
from torchdase.kriging.linked.state import CoupledState
from torchdase.kriging.linked.summary import summarize
from torchdase.kriging.options import read_families
from torchdase.results import ModelPlot, Prediction, Summary, drawn
from torchdase.space.observed import range_of
from torchdase.space.space import KnownSpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LinkedModel(Model):
    """A subclass says which rows each task has, which are its parents, and which are predicted."""

    _kind: str  # in files

    def _start(self, given: Sequence[Rows], correlation: Any, noisy: bool | None) -> None:
        if any(rows.y.ndim > 2 for rows in given):
            raise InputError(f"{type(self).__name__} takes data without batch dimensions.")
        families = [family.name for family in read_families(correlation, 1, given[0].y.device)]
        if "power_exponential" in families or not set(families) <= set(FAMILIES):
            raise InputError("correlation must name built-in families, but for power_exponential.")
        self._given = _over_all_runs(given)
        self._couplings: list[Coupling] = []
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
    def _state(self) -> CoupledState:
        if not self._couplings:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call .fit().")
        return self._kept("state", lambda: CoupledState(detached(self._runs()), self._couplings))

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
        state = self._fitter.fit(self._runs(), list(self._fitter.parents))
        self._couplings = list(state.couplings)
        self._views = {}
        return self

    @retry_on_oom
    def predict(self, X: Any) -> Prediction:
        """The predictor and its variance at points (..., a, k), shaped like y.

        Autograd records if X or the runs require gradients. The first interval takes about
        twenty fits' time, for its cross-validation.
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
        """BoTorch's joint normal distribution of the outputs at points (..., q, k).

        It has the mean and the covariance of the candidate models' mixture.
        """
        responses, tracked = self._responses(), self._tracked()
        chosen = list(range(self.num_outputs) if output_indices is None else output_indices)
        tasks = [responses.tasks[j] for j in chosen]
        scale = responses.scale[chosen]
        state = responses.state if tracked is None else CoupledState(tracked, self._couplings)
        X = self._given[0].inputs.read(X, self.device)
        mean, covariance = state.joint(X, tasks)
        mean = responses.offset[chosen] + scale * mean.mT
        # Rounding errors are in proportion to the prior variance, which may be far larger.
        noise = 1e3 * linalg.EPSILON * state.prior_variances[tasks] * scale.square()
        if isinstance(observation_noise, Tensor):
            noise = noise + observation_noise.to(mean)
        elif observation_noise:
            noise = noise + responses.run_variance(X)[..., chosen]
        sizes = scale.repeat_interleave(X.shape[-2])
        covariance = sizes[:, None] * (covariance + covariance.mT) / 2 * sizes
        covariance = to_linear_operator(
            covariance + noise.expand_as(mean).mT.flatten(-2).diag_embed()
        )
        posterior = GPyTorchPosterior(
            MultivariateNormal(mean[..., 0], covariance)
            if len(tasks) == 1
            else MultitaskMultivariateNormal(mean, covariance, interleaved=False)
        )
        return posterior if posterior_transform is None else posterior_transform(posterior)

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
        """Each response's parameters and leave-one-out accuracy, as a printable table.

        "weight of coupling to" another response is the weight of all candidates in which that is a
        parent, and "slope on" it is averaged over all candidates. The correlation, lengthscales
        and process variance are those of the likeliest.
        """
        return summarize(
            type(self).__name__, self._state, list(self._tasks()), self._fitter.parents
        )

    def plot(self, ax: Axes | None = None, **options: Unpack[ModelPlot]) -> Axes:
        """As `Kriging.plot`."""
        return drawn(self, ax, options)

    def save(self, path: PathLike) -> None:
        """Write the runs and the parameters to one file, for `torchdase.load`."""
        header: dict[str, Any] = {"kind": self._kind, "rows": []}
        header["couplings"] = [coupling._asdict() for coupling in self._state.couplings]
        for name in ("families", "noisy", "seed", "n_starts"):
            header[name] = getattr(self._fitter, name)
        tensors: dict[str, Tensor] = {}
        for index, rows in enumerate(self._given):
            description, arrays = rows.stored()
            header["rows"].append(description)
            tensors |= {f"{index}.{name}": array for name, array in arrays.items()}
        # Readers of version 1 know only one coupling for each response.
        write_archive(path, header | {"version": 2}, tensors)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{len(rows.y)} of {label}" for label, rows in self._tasks().items())
        return f"{type(self).__name__}({sizes}, {'fitted' if self._couplings else 'not fitted'})"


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
    """The model that `save` wrote as this header and these tensors."""
    model = kind.__new__(kind)
    Model.__init__(model)
    given = [
        Rows.restored(description, group(tensors, f"{index}."))
        for index, description in enumerate(header["rows"])
    ]
    model._start([on_device(rows, device) for rows in given], header["families"], header["noisy"])
    model._fitter = replace(model._fitter, seed=header["seed"], n_starts=header["n_starts"])
    # Older files have `links`: one coupling for each response, without a weight.
    stored = header["couplings"] if "couplings" in header else header["links"]
    model._couplings = [Coupling(**fields) for fields in stored]
    return model
