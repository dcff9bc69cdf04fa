"""Joint posterior draws of the outputs at any decision, in every scenario."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics.devices import as_float64
from torchdase.kriging.variants.block_paths import BlockPaths
from torchdase.methods.search import tuning
from torchdase.methods.search.models.block_fit import BlockFit
from torchdase.methods.search.models.spread import UnsharedNoise
from torchdase.methods.search.targets.goals import GoalTarget
from torchdase.robust.figures import Figure, outcomes_of, values_of
from torchdase.robust.resampled_runs import with_unseen_extremes
from torchdase.space.region import Region

# A link's exponential is cut off here, far beyond any run, so that no draw overflows.
_LARGEST_LOG = 300.0


@dataclass(frozen=True)
class ScenarioDraws:
    target: GoalTarget
    region: Region
    fit: BlockFit
    labels: np.ndarray  # (S,): each scenario's stream
    paths: BlockPaths
    noise: UnsharedNoise | None
    luck: Tensor  # (draws, 1, S): exponential numbers, for a Bayesian bootstrap of the scenarios
    of_extremes: Tensor  # (draws, 1, 4): more of them, for the sizes and weights of two unseen ones

    @classmethod
    def draw(
        cls,
        target: GoalTarget,
        region: Region,
        fit: BlockFit,
        labels: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> ScenarioDraws:
        predictor, pairs = fit.predictor, count // 2
        streams, environment = (
            labels if target.has_streams else None,
            target.scenarios.environment_features,
        )
        paths, noise = BlockPaths.draw(predictor, streams, environment, pairs, rng), None
        if target.has_noise:
            noise = UnsharedNoise.draw(predictor, len(labels), environment, pairs, rng)
        luck = as_float64(rng.exponential(size=(count, 1, len(labels))), predictor.X.device)
        of_extremes = as_float64(rng.exponential(size=(count, 1, 4)), luck.device)
        return cls(target, region, fit, labels, paths, noise, luck, of_extremes)

    def redrawn(self, count: int, rng: np.random.Generator) -> ScenarioDraws:
        return self.draw(self.target, self.region, self.fit, self.labels, count, rng)

    @property
    def elements_a_point(self) -> int:
        return len(self.fit.links) * self.luck.numel()

    @cached_property
    def weights(self) -> Tensor:
        """(S,): the scenarios' probabilities."""
        scenarios, count = self.target.scenarios, len(self.labels)
        even = np.full(count, 1 / count)
        weights = scenarios.environment.weights if scenarios.has_environment else even
        return as_float64(weights, self.luck.device)

    @cached_property
    def noise_share(self) -> float:
        """Of an output's variance over the scenarios, the most that is a run's own noise."""
        if not (self.target.has_noise and self.target.scenarios.has_environment):
            return float(self.target.has_noise)
        named, predictor = self.fit.parameters, self.fit.predictor
        noise = predictor.process_variance * (named.offset + named.smooth + named.white)
        centre = self.region.from_cube(np.full((1, len(self.region.space)), 0.5))
        return min(float((noise / self.latent(centre).var(-1).mean((1, 2))).max()), 1.0)

    @cached_property
    def resampled_weights(self) -> Tensor:
        """(draws, 1, S): they vary as much as the scenarios may misrepresent their population.

        Streams are a random sample, and an environment's points are a far better one. So the
        bootstrap's variation is scaled to the share that noise has of the outputs' variance.
        """
        least = 0 if self.target.scenarios.are_complete else tuning.QUASI_RANDOM_ERROR
        scale = max(math.sqrt(self.noise_share), least)
        weights = self.weights * (1 + scale * (self.luck - 1))
        return weights / weights.sum(-1, keepdim=True)

    def latent(self, z: np.ndarray) -> Tensor:
        """The outputs' gains (outputs, draws, points, S)."""
        features = self.target.scenarios.decision_features(self.region, z)
        gains = self.paths(features)
        if self.noise is None:
            return gains
        return gains + self.paths.noise_sizes(features).mT[:, None] * self.noise(features)

    def in_units(self, latent: Tensor) -> Tensor:
        """Each output's `Warp.inverse`, in torch.

        With r = gain · spread + centre, that is pole + side · exp(−side · r) for a logarithmic
        link, whose side is ±1, and pole − r for none.
        """
        values = []
        for gains, (side, pole, centre, spread) in zip(latent, self.fit.links, strict=True):  # type: ignore[misc]
            raw = gains * spread + centre
            gaps = side * (-side * raw).clamp_max(_LARGEST_LOG).exp() if side else -raw
            values.append(pole + gaps)
        return torch.stack(values)

    def figures(self, figures: Sequence[Figure], values: Tensor, resampled: bool) -> Tensor:
        """(figures, draws, points), for the outputs in their own units."""
        weights = self.resampled_weights if resampled else self.weights
        if resampled and not self.target.scenarios.has_environment:
            values = with_unseen_extremes(values, self.of_extremes[..., :2])
            weights = torch.cat([self.luck, self.of_extremes[..., 2:]], -1)
            weights = weights / weights.sum(-1, keepdim=True)
        return values_of(figures, outcomes_of(self.target.modelled.goal.outputs, values, weights))
