"""Set-ups that several searches' tests share."""

import numpy as np

import torchdase as td


def trapped_study():
    """A study of Hartmann 6 whose earlier runs crowd its local minimum."""
    problem, rng = td.problems.hartmann6, np.random.default_rng(0)
    trap = np.array([0.405, 0.882, 0.846, 0.574, 0.139, 0.038])
    near = (trap + np.geomspace(0.2, 1e-3, 30)[:, None] * rng.normal(size=(30, 6))).clip(0, 1)
    runs = problem.space.from_unit(np.vstack([[0.5] * 6, rng.random((13, 6)), near]))
    study = td.Study(problem.space)
    study.add(runs.assign(y=problem(runs)))
    return study
