"""Time and memory at large sizes."""

from __future__ import annotations

import pandas as pd

from benchmarks.measure import in_new_process

_MODEL = """
    X, y = FUNCTIONS["borehole"].sample(80, 0)
    model = td.Kriging(X, y, correlation="gaussian", device=device()).fit()
"""
_STUDY = """
    space = td.Space([(-2, 2)] * 20)
    runs = td.designs.latin_hypercube(space, 2000).to_frame()
    X = runs.to_numpy()
    study = td.Study(space, device=device())
    study.add(runs.assign(y=(X**2).sum(1) + np.sin(3 * X).sum(1)))
"""
_LARGE = """
    X, y = FUNCTIONS["robot arm"].sample({}, 0)
    new, true = FUNCTIONS["robot arm"].sample(10_000, 1)
"""
_FIT = """
    model = td.Kriging(X, y, inducing_points={}, device=device()).fit()
    mean = model.predict(new).mean.cpu().numpy()
    assert np.std(mean - true) < 0.6 * true.std()
"""
CASES = {
    "a model of 80 points in 8 inputs, and nothing more": (_MODEL, ""),
    "its bootstrap with 10,000 resamples, and intervals at 1,000 points": (
        _MODEL,
        "td.bootstrap(model, 10_000).predict(FUNCTIONS['borehole'].sample(1000, 1)[0]).interval()",
    ),
    "its mean and variance at 200,000 points": (
        _MODEL,
        "model.predict(np.random.default_rng(0).random((200_000, 8)))",
    ),
    "an exact model of 10,000 points in 8 inputs, and 10,000 predictions": (
        _LARGE.format(10_000),
        _FIT.format(None),
    ),
    "the same for 50,000 points, with 1,000 inducing ones": (
        _LARGE.format(50_000),
        _FIT.format(1000),
    ),
    "proposing 1,024 distinct points from 2,000 runs in 20 inputs": (
        _STUDY,
        "assert len(study.ask(1024).drop_duplicates()) == 1024",
    ),
}


_HISTORY = """
    from benchmarks.optimizers import propose_torchdase
    X, y = FUNCTIONS["Hartmann 6"].sample({n}, 0)
    propose_torchdase(X[:20], y[:20], 2, 0)
"""
GROWING = {
    "resamples": (_MODEL + "    td.bootstrap(model, 10)", "td.bootstrap(model, {n})", 1000),
    "prediction points": (
        _MODEL + "    new = np.random.default_rng(0).random(({n}, 8))",
        "model.predict(new)",
        100_000,
    ),
    "points in a batch": (_HISTORY.format(n=200), "propose_torchdase(X, y, {n}, 0)", 64),
    "runs of history": (_HISTORY, "propose_torchdase(X, y, 1, 0)", 200),
}


def memory() -> pd.DataFrame:
    """Memory at large sizes.

    Each row is a new process. The peak includes Python, torch and the other imports.
    """
    return pd.DataFrame({name: in_new_process(*code) for name, code in CASES.items()}).T


def growth() -> pd.DataFrame:
    """Ten times the size.

    How time and peak memory grow, each size in a new process. Resamples and prediction points
    need ten times the time. A batch needs up to a hundred times, since its candidates are updated
    by all earlier picks, and a history a thousand times, for its Cholesky factor.
    """
    rows = {}
    for name, (setup, work, size) in GROWING.items():
        small, large = (
            in_new_process(setup.format(n=n), work.format(n=n)) for n in (size, 10 * size)
        )
        rows[f"{size:,} to {10 * size:,} {name}"] = {
            "seconds before": small["seconds"],
            "times the time": large["seconds"] / small["seconds"],
            "peak GB before": small["peak GB"],
            "peak GB after": large["peak GB"],
        }
    return pd.DataFrame(rows).T
