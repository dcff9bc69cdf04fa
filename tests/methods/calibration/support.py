import numpy as np
import pandas as pd

import torchdase as td

TIMES = np.linspace(0, 5, 21)
DECAY = {"size": (1, 6), "rate": (0.1, 2)}
LINE = {"level": (-10, 10), "slope": (-5, 5)}
BASIS = np.column_stack([np.ones_like(TIMES), TIMES])


def decay(x):
    return {"flow": x["size"] * np.exp(-x["rate"] * TIMES)}


def line(x):
    return {"flow": x["level"] + x["slope"] * TIMES}


def noisy(values, error, seed=0):
    return values + error * np.random.default_rng(seed).normal(size=np.shape(values))


def from_design(simulate, space, count, method, **options):
    """The result from a Latin hypercube's runs, without a search."""
    design = td.designs.latin_hypercube(space, count, criterion="maximin").to_frame()
    rows = design.to_dict("records")
    with td.Study(space, method=method, **options) as study:
        study.add(pd.DataFrame([x | simulate(x) for x in rows]))
        return study.result()


def half_widths(fit):
    return fit.interval(0.9).eval("(upper - lower) / 2").to_numpy()
