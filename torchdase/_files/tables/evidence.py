"""Whether one column follows from others, which tells a counter or an output from an input."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
from scipy.special import fdtrc

# So many rows and columns are evidence enough.
_MOST_ROWS, _MOST_TERMS = 2000, 200


def _features(frame: pd.DataFrame) -> np.ndarray:
    """Numbers standardised, and an indicator for each of a few levels."""
    parts = [np.empty((len(frame), 0))]
    for _, column in frame.items():
        if pd.api.types.is_numeric_dtype(column):
            parts.append(column.to_numpy(np.float64, na_value=np.nan)[:, None])
        else:
            parts.append(pd.factorize(column)[0][:, None] == np.arange(1, 12))
    values = np.nan_to_num(np.hstack(parts), posinf=0, neginf=0)
    values = values / np.abs(values).max(0, initial=1e-300)
    values = values[:, values.std(0) > 0]
    return (values - values.mean(0)) / values.std(0)


def _terms(features: np.ndarray, spare: int) -> np.ndarray:
    """Of a polynomial of degree two if the rows allow it, and else one."""
    n, k = features.shape
    pairs = itertools.combinations_with_replacement(features.T, 2)
    room = (k + 1) * (k + 2) / 2 <= min(n / 2 - spare, _MOST_TERMS)
    return np.column_stack([np.ones(n), features, *(a * b for a, b in pairs if room)])


def _fit(terms: np.ndarray, y: np.ndarray) -> tuple[float, int]:
    """The share of a standardised y's variance that is left, and the rank."""
    coefficients, _, rank, _ = np.linalg.lstsq(terms, y, rcond=1e-9)
    return float(((y - terms @ coefficients) ** 2).mean()), int(rank)


def _p_value(fewer: np.ndarray, more: np.ndarray, y: np.ndarray) -> float:
    (before, q), (after, r) = _fit(fewer, y), _fit(more, y)
    if not q < r < len(y) or before < 1e-16:
        return 1.0
    ratio = (before - after) / (r - q) / (max(after, 1e-20) / (len(y) - r))
    return float(fdtrc(r - q, len(y) - r, max(ratio, 0)))


def _sample(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.dropna()
    return frame.iloc[:: len(frame) // _MOST_ROWS + 1]


def adds_to(frame: pd.DataFrame, name: str, others: list[str], outputs: list[str]) -> bool:
    """Whether a column explains some of an output that the others do not."""
    for output in outputs:
        own = _sample(frame[[name, *others, output]])
        if len(own) < 3 or (y := _features(own[[output]])).shape[1] != 1:
            continue
        x, fewer = _features(own[[name]]), _terms(_features(own[others]), 2)
        for added in (x, np.hstack([x, x**2])):
            if _p_value(fewer, np.hstack([fewer, added]), y[:, 0]) < 0.02:
                return True
    return False


def repeats(frame: pd.DataFrame, name: str, others: list[str]) -> bool:
    """Whether it is exactly a linear function of the others, as the last share of a whole is."""
    own = _sample(frame[[name, *others]])
    if len(own) < len(others) + 3 or (y := _features(own[[name]])).shape[1] != 1:
        return False
    return _fit(_terms(_features(own[others]), len(own)), y[:, 0])[0] < 1e-3


def follows_from(frame: pd.DataFrame, name: str, others: list[str]) -> bool:
    """Whether the others explain most of it, beyond doubt. Ranks allow for any scales."""
    own = _sample(frame[[name, *others]])
    if len(own) < 6 or not others or not pd.api.types.is_numeric_dtype(own[name]):
        return False
    if repeats(own, name, others):
        return False
    numeric = own.select_dtypes("number")
    for table in (own, own.assign(**numeric.rank())):
        if (y := _features(table[[name]])).shape[1] == 1:
            terms = _terms(_features(table[others]), 0)
            if _fit(terms, y[:, 0])[0] < 0.4 and _p_value(terms[:, :1], terms, y[:, 0]) < 1e-4:
                return True
    return False
