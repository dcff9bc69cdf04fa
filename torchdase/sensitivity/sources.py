"""A metamodel as a cheap simulator over a space."""

from __future__ import annotations

import numpy as np
import torch

from torchdase._numerics.devices import chunks, grad_mode, retry_on_oom, to_numpy
from torchdase._numerics.streams import Purpose, resolve_seed, sobol_points, stream
from torchdase.errors import check_choice
from torchdase.kriging.interop.external import fitted_over
from torchdase.kriging.noise.runs import NOISE_ANCHORS, NoiseDraws, noise_of
from torchdase.metamodel.protocol import FittedModel, Metamodel
from torchdase.metamodel.spaces import for_model, space_for
from torchdase.sensitivity.shares import BLOCKS, SamplingPlan
from torchdase.space.space import Space, SpaceLike, coding

# So many plausible versions of a metamodel give an analysis its intervals.
DRAWS = 100
_ERROR_POINTS = 256


def model_and_space(model: Metamodel, space: SpaceLike | None) -> tuple[FittedModel, Space]:
    """The model's snapshot, and the space over which it is analysed."""
    fitted = fitted_over(model, space)
    return fitted, space_for(fitted.observations, space)


class Source:
    """Gives the predictor's values and those of `count` plausible versions of it."""

    @grad_mode(False)
    def __init__(
        self,
        model: Metamodel,
        space: SpaceLike | None,
        seed: int | None,
        count: int = DRAWS,
        anchors: np.ndarray | None = None,
        noisy: bool = False,
    ) -> None:
        """The versions are most faithful near `anchors`; by default, where inputs mostly are.

        If `noisy`, they have a run's own noise too, unless the simulator is deterministic.
        """
        self.model, self.seed = fitted_over(model, space), resolve_seed(seed)
        self.observations = own = self.model.observations
        self.space, self.outputs = space_for(own, space), own.outputs
        rng = stream(self.seed, Purpose.SAMPLE)

        def sample(size: int) -> torch.Tensor:
            X = (
                self.sample(size, 1)
                if anchors is None
                else anchors[rng.permutation(len(anchors))[:size]]
            )
            return self.points(X)

        self._draws = self.model.draws(count, sample, rng)
        self.noise: NoiseDraws | None = None
        if noisy and (noise := noise_of(self.model)) is not None:
            self.noise = noise.draw(self._draws.count, sample(NOISE_ANCHORS), rng)

    def check_tails(self) -> None:
        if self.noise is not None and (model := noise_of(self.model)) is not None:
            model.check_tails()

    def sample(self, size: int, key: int = 0) -> np.ndarray:
        return coding(self.space).draw(
            sobol_points(size, len(self.space), stream(self.seed, Purpose.SAMPLE, key))
        )

    def points(self, X: np.ndarray) -> torch.Tensor:
        return for_model(self.observations, self.space, X)

    def column(self, output: str | None) -> int:
        names = self.outputs.names
        check_choice("output", names[0] if output is None and len(names) == 1 else output, names)
        return names.index(output) if output else 0

    @retry_on_oom
    @grad_mode(False)
    def __call__(self, X: np.ndarray) -> np.ndarray:
        """(versions, points, outputs)."""
        return to_numpy(self._draws(self.points(X)))

    @retry_on_oom
    @grad_mode(False)
    def runs(self, unit: np.ndarray) -> np.ndarray:
        """The same for uniform numbers: one for each input, and one more for any noise."""
        points = self.points(coding(self.space).draw(unit[:, : len(self.space)]))
        values, noise = self._draws(points), self.noise
        if noise is not None:
            values = noise.runs(values, points, unit[:, -1])
        return to_numpy(values)

    @grad_mode(False)
    def _run_variances(self, X: np.ndarray) -> np.ndarray:
        assert self.noise is not None
        points = self.points(X)
        return to_numpy(
            self.noise.variance(self._draws(points), self.noise.log_dispersions(points))
        )

    def parts(self, count: int, points_each: int = 1) -> list[slice]:
        each = points_each * (1 + self._draws.count) * len(self.outputs.names)
        return list(chunks(count, max(1, each // 4), self.observations.device))

    def unexplained(self) -> np.ndarray:
        """(outputs,): the variance of the predictor's errors over the space.

        The versions give it the model's own structure, but it may belong to any input.
        """
        values = self(self.sample(_ERROR_POINTS))
        return ((values[1:] - values[0]).var(1)).sum(0) / max(1, len(values) - 1)

    def block_sums(self, plan: SamplingPlan) -> np.ndarray:
        """(blocks, versions, outputs, statistics)."""
        samples = np.arange(plan.n)
        centre = self(plan.batch(samples[:64]).points[:, 0])[0].mean(0)

        def of(numbers: np.ndarray) -> np.ndarray:
            some, sums = plan.batch(numbers)
            values = (self(some.reshape(-1, len(self.space))) - centre).transpose(0, 2, 1)
            noise = None if self.noise is None else self._run_variances(some[:, 0]).sum(1)
            return sums(values.reshape(*values.shape[:2], len(some), plan.size), noise)

        blocks = (samples[block::BLOCKS] for block in range(BLOCKS))
        return np.array(
            [sum(of(block[part]) for part in self.parts(len(block), plan.size)) for block in blocks]
        )
