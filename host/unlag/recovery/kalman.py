"""The Kalman filter and smoother for one measured value a row, with no loop over the rows.

    z[k] = F[k]·z[k−1] + w,  cov w = Q[k]        y[k] = c·z[k] + v,  var v = 1 / weight[k]

Any span of rows is summed up by five arrays, and two spans that touch join into one (Särkkä and
García-Fernández, IEEE Trans. Automatic Control 66, 2021). Rows are joined in pairs, then pairs of pairs, and
so on, so NumPy handles half of what is left in each call. A banded solve would give the means as fast, but no
variances.
"""

from typing import NamedTuple

import numpy as np

from unlag.errors import InputError
from unlag.recording import Floats

_Pair = tuple[Floats, Floats]


class Spans(NamedTuple):
    """What each span's readings say. Vectors are columns.

    From the state z ahead of it, its last state has the mean `carry`·z + `mean` and the `covariance`.
    The readings' log likelihood is `evidence`ᵀ·z − zᵀ·`precision`·z / 2.
    """

    carry: Floats
    mean: Floats
    covariance: Floats
    evidence: Floats
    precision: Floats


def innovations(f: Floats, q: Floats, c: Floats, values: Floats, weights: Floats) -> _Pair:
    """Return how far each value is from its forecast, and the variance of that. Each row has a weight."""
    (mean, covariance), _ = _sweep(_rows(f, q, c, values, weights), both_ways=False)
    seen = (c @ f)[:, None]
    variance = (seen @ covariance @ seen.swapaxes(1, 2))[:, 0, 0] + q @ c @ c + 1 / weights
    return values - (seen @ mean)[:, 0, 0], variance


def smoothed(f: Floats, q: Floats, c: Floats, values: Floats, weights: Floats) -> _Pair:
    """Return each state's mean and covariance, given all rows. A weight of 0 is a row with no reading."""
    rows = _rows(f, q, c, values, weights)
    (mean, covariance), (evidence, precision) = _sweep(_with_blank(rows), both_ways=True)
    mean, covariance, evidence, precision = mean[1:], covariance[1:], evidence[:-1], precision[:-1]
    share = _share(covariance, precision)
    return (share @ (mean + covariance @ evidence))[..., 0], share @ covariance


def _rows(f: Floats, q: Floats, c: Floats, values: Floats, weights: Floats) -> Spans:
    excess = 1 + weights * (q @ c @ c)  # a forecast's variance from a known state, over the noise's
    inverse, excess = (weights / excess)[:, None, None], excess[:, None, None]
    spread, seen, values = (q @ c)[..., None], (c @ f)[:, None], values[:, None, None]
    gain, told = inverse * spread, inverse * seen.swapaxes(1, 2)
    # Joseph's form keeps the covariance positive after a long gap.
    kept = np.eye(len(c)) - gain * c
    covariance = kept @ q @ _transposed(kept) + inverse / excess * spread * spread.swapaxes(1, 2)
    return Spans(f - gain * seen, gain * values, covariance, told * values, told * seen)


def _sweep(spans: Spans, both_ways: bool) -> tuple[_Pair, _Pair]:
    """Return the mean and covariance ahead of each span, and the evidence and precision of all behind it."""
    count = len(spans.mean)
    if count == 1:
        nothing = np.zeros_like(spans.mean), np.zeros_like(spans.covariance)
        return nothing, nothing
    even = _with_blank(spans) if count % 2 else spans
    first, second = (Spans(*(np.ascontiguousarray(part[start::2]) for part in even)) for start in (0, 1))
    share = _share(first.covariance, second.precision)
    joined = Spans(
        second.carry @ share @ first.carry,
        *_forward(first.mean, first.covariance, second, share),
        *_backward(first, second.evidence, second.precision, share),
    )
    ahead, behind = _sweep(joined, both_ways)
    ahead = _woven(ahead, _forward(*ahead, first, _share(ahead[1], first.precision)), count)
    if both_ways:
        behind = _woven(_backward(second, *behind, _share(second.covariance, behind[1])), behind, count)
    return ahead, behind


def _forward(mean: Floats, covariance: Floats, span: Spans, share: Floats) -> _Pair:
    carry = span.carry @ share
    spread = carry @ covariance @ _transposed(span.carry)
    return carry @ (mean + covariance @ span.evidence) + span.mean, spread + span.covariance


def _backward(span: Spans, evidence: Floats, precision: Floats, share: Floats) -> _Pair:
    carry = _transposed(share @ span.carry)
    told = carry @ (evidence - precision @ span.mean)
    return told + span.evidence, carry @ precision @ span.carry + span.precision


def _share(covariance: Floats, precision: Floats) -> Floats:
    """Return how much of a forecast stands once later readings are known."""
    try:
        return np.asarray(np.linalg.inv(np.eye(covariance.shape[1]) + covariance @ precision), float)
    except np.linalg.LinAlgError:
        raise InputError(
            "The plant is too slow for these rows: rounding errors would swamp the result.",
            "Check the time constants and the recording's time unit, or give a longer `smoothing_s`.",
        ) from None


def _transposed(matrices: Floats) -> Floats:
    return np.ascontiguousarray(matrices.swapaxes(1, 2))  # a view would multiply three times slower


def _with_blank(spans: Spans) -> Spans:
    """Add a span in which nothing happens."""
    blank = [np.eye(spans.carry.shape[1])[None], *(np.zeros_like(part[:1]) for part in spans[1:])]
    return Spans(*map(np.concatenate, zip(spans, blank, strict=True)))


def _woven(firsts: _Pair, seconds: _Pair, count: int) -> _Pair:
    one, other = (
        np.stack(pair, 1).reshape(-1, *pair[0].shape[1:]) for pair in zip(firsts, seconds, strict=True)
    )
    return one[:count], other[:count]
