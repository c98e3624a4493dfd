"""Whether Markov chains have mixed: rank-normalised split R-hat and effective size (Vehtari et al. 2021).

Both take the draws of one quantity, with a row for each chain.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from twin.arrays import Floats


def r_hat(draws: Floats) -> float:
    """Near 1 when the halves of all the chains look alike."""
    within, overall = _variances(_halves(draws))
    return float(np.sqrt(overall / within))


def effective_draws(draws: Floats) -> float:
    """How many independent draws these are worth."""
    halves = _halves(draws)
    (_, overall), length = _variances(halves), halves.shape[1]
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / (length - 1)
    correlation = 1 - (autocovariance[0] - autocovariance) / overall
    # Geyer's rule: sums of neighbouring lags are positive and falling, so anything else is noise.
    pairs = np.minimum.accumulate(correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)).clip(min=0)
    return float(halves.size / max(2 * pairs.sum() - 1, 1.0))


def _halves(draws: Floats) -> Floats:
    length = draws.shape[1] // 2
    halves = np.vstack([draws[:, :length], draws[:, -length:]])
    scores: Floats = ndtri((rankdata(halves).reshape(halves.shape) - 0.375) / (halves.size + 0.25))
    return scores


def _variances(halves: Floats) -> tuple[float, float]:
    within = float(halves.var(axis=1, ddof=1).mean()) + 1e-9  # a chain may never move
    return within, within * (1 - 1 / halves.shape[1]) + float(halves.mean(axis=1).var(ddof=1))
