"""Estimating the links in turn, each by Kriging's own fitter.

A response is fitted with its parents' predictions as terms of the trend. Where those are uncertain,
as the parents were run elsewhere or are noisy, their variance is carried along as noise. A link
that does not earn its place is dropped, which leaves plain Kriging.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdase._numerics import linalg
from torchdase._numerics.devices import as_float64, detached, grad_mode, to_numpy
from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import FitError
from torchdase.kriging.fitting.likelihood import Prior, Samples
from torchdase.kriging.fitting.multistart import N_STARTS, Multistart
from torchdase.kriging.linked.runs import Runs
from torchdase.kriging.linked.state import Link, LinkedState
from torchdase.kriging.options import NO_NUGGET, NUGGET_RANGE, Options
from torchdase.kriging.parameters import Parameters

# In log likelihood: what a nugget must gain, and each slope beyond the ½ log n of Schwarz.
_NUGGET_GAIN, _LINK_GAIN = 3.0, 1.0
# With n points a slope must gain this over n too, since a few line up with anything by chance.
_FEW_POINTS = 16
# What a parent leaves unexplained tends to be smoother than it is. These are the mean and the
# deviation of the prior on the difference of their log lengthscales.
_SHIFT, _SPREAD = 1.0, 1.5
# A parent's variance below this is not carried along.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Fitter:
    parents: Mapping[int, Sequence[int]]  # that each task may have, in the order of fitting
    families: Sequence[str]
    noisy: bool | None  # whether runs that are not replicated have noise; None to find out
    seed: int
    n_starts: int = N_STARTS
    link_gain: float | None = None  # what a slope must gain, if not the usual

    def ancestry(self, tasks: Sequence[int]) -> list[int]:
        """Those tasks and all that they may rest on, in order."""
        found = set(tasks)
        for task in reversed(list(self.parents)):
            found |= set(self.parents[task]) if task in found else set()
        return [task for task in self.parents if task in found]

    @grad_mode(False)
    def fit(self, runs: Runs, tasks: Sequence[int], kept: Sequence[Link] = ()) -> LinkedState:
        """For those tasks. The `kept` links are not estimated again."""
        runs, links = detached(runs), {link.task: link for link in kept}
        order = self.ancestry(tasks)
        for task in order:
            if task not in links:
                links[task] = self._link(runs, task, [links[t] for t in self.ancestry([task])[:-1]])
        return LinkedState(runs.only(order), [links[task] for task in order])

    def _link(self, runs: Runs, task: int, earlier: list[Link]) -> Link:
        own, tasks = runs.only([task]), [link.task for link in earlier]
        alone = self._estimate(own, task, [], own.X[:, :0])
        if not earlier:
            return alone
        known, parents = LinkedState(runs.only(tasks), earlier), list(self.parents[task])
        parents = _usable(known.mean(own.X, parents).T, own.y, parents)
        if not parents:
            return alone
        means, covariance = known.joint(own.X, parents)
        like = next(link for link in earlier if link.task == parents[0])
        linked = self._estimate(own, task, parents, means.T, like)
        slopes = torch.kron(as_float64([linked.slopes], own.y.device), linalg.identity(own.y))
        if (carried := ((slopes @ covariance) * slopes).sum(1).clamp_min(0)).mean() > _NEGLIGIBLE:
            linked = self._estimate(own, task, parents, means.T, like, carried)
        both = runs.only([*tasks, task])
        with_link, without = (
            LinkedState(both, [*earlier, link]).log_likelihood for link in (linked, alone)
        )
        gain = _LINK_GAIN + _FEW_POINTS / len(own.y) if self.link_gain is None else self.link_gain
        price = len(parents) * (gain + math.log(len(own.y)) / 2)
        return linked if with_link - without > price else alone

    def _estimate(
        self,
        own: Runs,
        task: int,
        parents: list[int],
        terms: Tensor,
        like: Link | None = None,
        carried: Tensor | None = None,
    ) -> Link:
        """One sample is without a nugget and the other with one, unless that is settled."""
        unit, noise, device = own.cube(own.X), own.run_variances / own.counts, own.y.device
        nuggets = [False] if noise.any() else [False, True] if self.noisy is None else [self.noisy]
        count, k = len(nuggets), unit.shape[-1]
        noise = noise if carried is None else noise + carried
        samples = Samples(
            unit[None],
            torch.nn.functional.pad(terms, (1, 0), value=1.0)[None],
            own.task.new_zeros(count),
            own.y.repeat(count, 1),
            noise.repeat(count, 1) if noise.any() else None,
        )
        varies = (own.cube.factor != 0).to(unit).expand(count, k)
        search = Options.plain(self.families, k, 1).search(
            varies, unit.new_ones(count, 1), samples.noise is None
        )
        ends = [np.log(NUGGET_RANGE) if free else [NO_NUGGET] * 2 for free in nuggets]
        search.lower[:, -1], search.upper[:, -1] = as_float64(np.array(ends).T, device)
        if like is not None:
            mean, precision = (
                [*np.minimum(like.parameters, 3) + _SHIFT, 0, 0],
                [*[_SPREAD**-2] * k, 0, 0],
            )
            search = replace(
                search, prior=Prior(as_float64(mean, device), as_float64(precision, device))
            )
        found = Multistart(self.n_starts, stream(self.seed, Purpose.FIT)).estimate(samples, search)
        values = to_numpy(found.value) + _NUGGET_GAIN * np.array(nuggets)
        if not np.isfinite(values[best := int(values.argmin())]):
            raise FitError("No parameters gave a positive definite correlation matrix.")
        x = Parameters.of(found.x[best])
        return Link(
            task,
            parents,
            found.coefficients[best, 1:].tolist(),
            self.families[int(found.choice[best])],
            x.correlation.tolist(),
            float(x.log_variance.exp()),
            float((x.log_variance + x.log_nugget).exp()) * nuggets[best],
        )


def _usable(means: Tensor, y: Tensor, parents: list[int]) -> list[int]:
    """The parents that follow y best, as many as its points can tell apart."""
    centred = means - means.mean(0)
    sizes = torch.linalg.vector_norm(centred, dim=0)
    scores = to_numpy(((y - y.mean()) @ centred / sizes).abs().where(sizes > 1e-6, -1))
    order = [j for j in np.argsort(-scores).tolist() if scores[j] >= 0][: max(1, len(y) // 5)]
    dependent = linalg.dependent_columns(centred[:, order]) if order else []
    return [parents[j] for place, j in enumerate(order) if place not in dependent]
