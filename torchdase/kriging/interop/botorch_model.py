"""Kriging as a BoTorch model: posteriors, fantasies, and state dictionaries."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.sampling import MCSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from torchdase._data.observations import Rows
from torchdase._files.archive import group
from torchdase._numerics.devices import detached, grad_mode
from torchdase.errors import InputError
from torchdase.kriging.estimation import refitted_beyond_range
from torchdase.kriging.fitted import FittedKriging
from torchdase.kriging.interop.gpytorch_model import GPyTorchKriging
from torchdase.kriging.interop.pathwise import draw_paths
from torchdase.kriging.interop.posterior import KrigingPosterior
from torchdase.kriging.noise.dispersion import noise_options
from torchdase.kriging.noise.evidence import noise_rows
from torchdase.kriging.state import KrigingState, stored_link
from torchdase.kriging.training import TrainingSet

_NOISE_ROWS = ("X", "y", "noise")


class BoTorchKriging(GPyTorchKriging, GPyTorchModel, FantasizeMixin):
    @property
    def num_outputs(self) -> int:
        return self._data.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return self._data.rows.y.shape[:-2]

    @property
    def _supports_cache_root(self) -> bool:
        return self._data.shape is None and self._data.range_link is None

    def posterior(
        self,
        X: Any,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint distribution at points (..., q, k), with the trend's uncertainty in it.

        `observation_noise` adds the noise of one future run, or the given variances (..., q, m).
        With a known shape, it is an ensemble.
        """
        fitted, index = self._tracked(True), None
        if output_indices is not None and list(output_indices) != list(range(self.num_outputs)):
            index = self._checked_outputs(output_indices)
        points = fitted.observations.read(X)
        if fitted.ensemble is None:
            found = KrigingPosterior.at(fitted.state, points, index, observation_noise)
        elif observation_noise is False:
            values = fitted.ensemble.predictions(points, False).movedim(0, -3)
            found = EnsemblePosterior(values if index is None else values[..., index])
        else:
            raise InputError("A model with a known shape has no posterior with observation_noise.")
        return found if posterior_transform is None else posterior_transform(found, X=points)

    def _checked_outputs(self, idcs: list[int]) -> list[int]:
        index, m = list(idcs), self.num_outputs
        if not index or not all(-m <= i < m for i in index) or len(set(index)) < len(index):
            raise InputError(f"idcs must be distinct indices of the {m} outputs, not {idcs!r}.")
        return index

    def subset_output(self, idcs: list[int]) -> Self:
        """The model of some of the outputs."""
        index, state = self._checked_outputs(idcs), self._with_data()
        return self._of(state.of_outputs(index) if self.num_outputs > 1 else state)

    def _read_new(self, X: Any, y: Any) -> Rows:
        with grad_mode(True):
            return Rows.read(X, y, self.device, self._data.rows.inputs, self._data.rows.outputs)

    def condition_on_observations(self, X: Any, Y: Any, noise: Tensor | None = None) -> Self:
        """BoTorch's way to add points: nothing is merged, and `noise` is the variance of Y.

        By default that is the noise of one run. The new points do not inform later runs' noise.
        """
        new = self._read_new(X, Y)
        noise = None if noise is None else noise.to(new.y)
        state = self._with_data()
        if not state.data.takes(new.y):
            noise = state.output_run_variance(new.X) if noise is None else noise
            rows = state.data.given_rows_of_means().extended(
                replace(new, noise=noise.expand_as(new.y))
            )
            return self._of(refitted_beyond_range(state, rows))
        return self._of(state.conditioned(new.X, new.y, noise))

    def get_fantasy_model(self, inputs: Any, targets: Tensor, noise: Tensor | None = None) -> Self:
        """GPyTorch's name for `condition_on_observations`, with shapes as in `train_targets`."""
        X, last = inputs[0] if isinstance(inputs, tuple | list) else inputs, self._data.outputs_last
        if self.num_outputs > 1 and X.ndim > 2:
            X = self._data.drop_output_dim(X)
        return self.condition_on_observations(
            X, last(targets), None if noise is None else last(noise)
        )

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """Models that have each seen one draw of runs at X, by default with the noise of a run."""
        if observation_noise is None:
            fitted = self.snapshot()
            observation_noise = fitted.state.output_run_variance(fitted.observations.read(X))
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False, **_: Any
    ) -> Any:
        """Take the parameters, the scaling, the link and any model of the noise. The data stay."""
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Beside the modules' own: the fit's seed, or −1 without a fit, and the noise's model."""
        super()._save_to_state_dict(destination, prefix, *rest)
        fitted = self._fitted
        seed = fitted.seed % 2**63 if fitted else self._is_trained - 1
        destination[f"{prefix}seed"] = torch.tensor(seed, device=self.device)
        if fitted and (noise := fitted.state.noise_model):
            own = noise.stored() | {name: getattr(noise.data.rows, name) for name in _NOISE_ROWS}
            destination |= {f"{prefix}noise_model.{n}": part.clone() for n, part in own.items()}
        if fitted and fitted.state.data.range_link is not None:
            stored = fitted.state.stored()
            names = [name for name in stored if name.startswith("link_") or name == "latent"]
            destination |= {f"{prefix}link.{name}": stored[name].clone() for name in names}

    def _popped(self, state_dict: dict[str, Any], prefix: str) -> dict[str, Tensor]:
        """Take the tensors with this prefix out of the dictionary."""
        names = list(group(state_dict, prefix))
        return {name: state_dict.pop(prefix + name).to(self.device, copy=True) for name in names}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """This comes before the modules load theirs, which the next snapshot then finds changed."""
        seed, data = int(state_dict.pop(f"{prefix}seed", 0)), self._data
        of_noise, of_link = (
            self._popped(state_dict, f"{prefix}{part}.") for part in ("noise_model", "link")
        )
        super()._load_from_state_dict(state_dict, prefix, *rest)
        state, rows, link = self._read(), data.given_rows, stored_link(of_link)
        if of_noise:
            logs = noise_rows(rows, *(of_noise[name] for name in _NOISE_ROWS))
            noise_model = KrigingState.restored(logs, noise_options(rows), of_noise)
            state = replace(state, noise_model=noise_model)
        if of_noise or link or data.range_link:
            latent = of_link.get("latent")
            latent = latent if latent is not None and latent.shape == data.latent.shape else None
            log_dispersion = state.noise_model.mean if state.noise_model else None
            data = TrainingSet.of(rows, data.options, data.scaling(), log_dispersion, link, latent)
            self._hold_data(data)
            state, self._may_have_left_mode = replace(state, data=detached(data)), link is not None
        self._fitted, self._untrained = FittedKriging(state, seed) if seed >= 0 else None, None
        self._fitted_contents = None
        nugget = state_dict.get(f"{prefix}likelihood.second_noise_covar.raw_noise")
        variance = state_dict.get(
            f"{prefix}covar_module.raw_outputscale", state.log_process_variance
        )
        if nugget is not None and self._own_nugget is not None:
            self._own_nugget = nugget[..., 0].to(self._own_nugget, copy=True)
            self._log_share = self._own_nugget - variance.to(self._own_nugget)


DrawMatheronPaths.register(BoTorchKriging)(draw_paths)
