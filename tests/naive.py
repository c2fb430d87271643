"""The papers' formulas written out in feature space, as references for the tests.

Nothing here uses the package, a Gram matrix or a running sum. The trace powers also take
arrays of `fractions.Fraction`, and are then exact.
"""

import itertools
import math
from collections import Counter
from fractions import Fraction
from functools import cache

import numpy as np


def split(x, labels=None):
    """Return each group's rows, in their order."""
    x = np.asarray(x, dtype=float)
    if labels is None:
        return [x]
    return [x[np.asarray(labels) == label] for label in dict.fromkeys(labels)]


def index_sets(n, k):
    """Return V_n(1)(k) and V_n(2)(k) of Ishii et al., section 2.1, counted from 1."""
    n1, n2, half = math.ceil(n / 2), n // 2, k // 2
    if half >= n1:
        first = [*range(half - n1 + 1, half + 1)]
    else:
        first = [*range(1, half + 1), *range(half + n2 + 1, n + 1)]
    if half <= n1:
        second = [*range(half + 1, half + n2 + 1)]
    else:
        second = [*range(1, half - n1 + 1), *range(half + 1, n + 1)]
    return first, second


def _residual(row, rows):
    return math.sqrt(len(rows) / (len(rows) - 1)) * (row - rows.mean(axis=0))


def ecdm_pairs(x, labels=None):
    """Yield the scaled (y1, y2) of every pair of samples."""
    groups = split(x, labels)
    for rows in groups:
        for i, j in itertools.combinations(range(1, len(rows) + 1), 2):
            first, second = (rows[np.array(half) - 1] for half in index_sets(len(rows), i + j))
            yield _residual(rows[i - 1], first), _residual(rows[j - 1], second)
    for left, right in itertools.combinations(groups, 2):
        for one, other in itertools.product(left, right):
            yield _residual(one, left), _residual(other, right)


def degrees_of_freedom(x, labels=None):
    return len(x) - len(split(x, labels))


def covariance(x, labels=None):
    """Return the pooled p x p sample covariance."""
    residuals = np.concatenate([rows - rows.mean(axis=0) for rows in split(x, labels)])
    return residuals.T @ residuals / degrees_of_freedom(x, labels)


def ecdm_trace_of_square(x, labels=None):
    return np.mean([(y1 @ y2) ** 2 for y1, y2 in ecdm_pairs(x, labels)])


def chen_trace_of_square(x, labels=None):
    """Return A_n of Ishii et al., remark 2.2, pooled with tr(S_g S_h) across groups."""
    groups = split(x, labels)
    estimates = [_u_statistic(rows - rows.mean(axis=0)) for rows in groups]
    weights = [len(rows) * (len(rows) - 3) for rows in groups]
    for left, right in itertools.permutations(groups, 2):
        estimates.append(np.trace(covariance(left) @ covariance(right)))
        weights.append((len(left) - 1) * (len(right) - 1))
    return np.average(estimates, weights=weights)


def _u_statistic(rows):
    i, j, k, m = (rows[at] for at in np.array([*itertools.permutations(range(len(rows)), 4)]).T)
    ij, ik, km = np.vecdot(i, j), np.vecdot(i, k), np.vecdot(k, m)
    return np.mean(ij**2 - 2 * ij * ik + ij * km)


def u_degrees_of_freedom(x, labels=None):
    n = degrees_of_freedom(x, labels)
    return n * (n + 1) // 2 - len(x)


def squared_trace(x, labels=None):
    """Return the U-statistic for tr(Sigma)^2, through the 2 x 2 principal minors of S."""
    n, s = degrees_of_freedom(x, labels), covariance(x, labels)
    minors = np.outer(s.diagonal(), s.diagonal()) - s**2
    return chen_trace_of_square(x, labels) + minors.sum() * n / (n - 1)


def partitions(k, largest=None):
    """Yield the partitions of k, each in descending order, starting with (k,)."""
    if k == 0:
        yield ()
    for part in range(min(k, largest or k), 0, -1):
        for rest in partitions(k - part, part):
            yield (part, *rest)


def _matchings(items):
    if not items:
        yield {}
    for at in range(1, len(items)):
        for rest in _matchings(items[1:at] + items[at + 1 :]):
            yield {items[0]: items[at], items[at]: items[0], **rest}


def _loops(one, other):
    """Return half the length of each loop that two matchings form together."""
    left, lengths = set(one), []
    while left:
        at, length = min(left), 0
        while at in left:
            left -= {at, one[at]}
            at, length = other[one[at]], length + 1
        lengths.append(length)
    return tuple(sorted(lengths, reverse=True))


def _shared_features(partition):
    """Pair the 2k factors x_ai of a product of traces of X'X that share their feature i."""
    pairing, start = {}, 0
    for part in partition:
        for step in range(part):
            one, other = start + 2 * step + 1, start + (2 * step + 2) % (2 * part)
            pairing |= {one: other, other: one}
        start += 2 * part
    return pairing


@cache
def _wick_counts(k):
    """Count the Gaussian pairings of each product of traces by their loops."""
    shared_sample = {at: at ^ 1 for at in range(2 * k)}
    pairings = [(m, len(_loops(m, shared_sample))) for m in _matchings([*range(2 * k)])]
    shared = {partition: _shared_features(partition) for partition in partitions(k)}
    return {
        partition: Counter((_loops(m, features), free) for m, free in pairings)
        for partition, features in shared.items()
    }


@cache
def unbiased_weights(k, n):
    """Invert Wick's formula: the weights of products of tr(S^j) whose mean is tr(Sigma^k)."""
    order = [*partitions(k)]
    system = np.full((len(order), len(order) + 1), Fraction(0))
    system[0, -1] += 1
    for column, partition in enumerate(order):
        for (traces, free), count in _wick_counts(k)[partition].items():
            system[order.index(traces), column] += Fraction(count * n**free, n**k)
    for pivot in range(len(order)):
        row = system[pivot] / system[pivot, pivot]
        system -= np.outer(system[:, pivot], row)
        system[pivot] = row
    return dict(zip(order, system[:, -1], strict=True))


def sample_traces(s, order):
    """Return tr(S^k) by k, up to the order."""
    powers = itertools.accumulate([s] * order, np.matmul)
    return {k: np.trace(power) for k, power in enumerate(powers, 1)}


def trace_power(traces, k, n):
    """Return the unbiased estimate of tr(Sigma^k) from `sample_traces`."""
    weights = unbiased_weights(k, n).items()
    return sum(weight * math.prod(traces[j] for j in parts) for parts, weight in weights)


def trace_statistic(method, traces, n, p):
    """Return an identity statistic of Fisher (7), (9), (11), (12) or of Qian et al."""
    c = Fraction(p, n)
    a = {k: trace_power(traces, k, n) / p for k in traces}
    if method == "ledoit_wolf":
        w = (traces[2] - 2 * traces[1] + p) / p - c * a[1] ** 2 + c
        return (n * w - p - 1) / 2
    if method == "srivastava":
        return n * (a[2] - 2 * a[1] + 1) / 2
    if method == "fisher_t1":
        return n * (a[4] - 4 * a[3] + 6 * a[2] - 4 * a[1] + 1) / (c * math.sqrt(8))
    if method == "fisher_t2":
        return n * (a[4] - 2 * a[2] + 1) / math.sqrt(8 * (c**2 + 12 * c + 8))
    assert method == "qian"
    variance = 12 * (c**4 + 30 * c**3 + 150 * c**2 + 162 * c + 27)
    return n * (a[6] - 2 * a[3] + 1) / math.sqrt(variance)


def identity(method, x, labels=None):
    n, p, s = degrees_of_freedom(x, labels), x.shape[1], covariance(x, labels)
    if method == "ecdm":
        eye = np.eye(p)
        terms = [
            np.trace((np.outer(y1, y1) - eye) @ (np.outer(y2, y2) - eye))
            for y1, y2 in ecdm_pairs(x, labels)
        ]
        return (n + 1) * np.mean(terms) / (2 * p)
    if method == "chen":
        return (n + 1) * (chen_trace_of_square(x, labels) - 2 * np.trace(s) + p) / (2 * p)
    if method == "u_statistic":
        delta = chen_trace_of_square(x, labels) - 2 * np.trace(s) + p
        return math.sqrt(u_degrees_of_freedom(x, labels) / 2) * delta / p
    if method == "srivastava_lrt":
        roots = np.linalg.eigvalsh(n * s)[-n:]
        log_ratio = p * n / 2 * (1 - np.log(p)) + p / 2 * np.log(roots).sum() - roots.sum() / 2
        return -2 * (1 - (2 * n**2 + 3 * n + 1) / (6 * p * (n + 1))) * log_ratio
    return trace_statistic(method, sample_traces(s, min(n, 6)), n, p)


def sphericity(method, x, labels=None):
    n, p, s = degrees_of_freedom(x, labels), x.shape[1], covariance(x, labels)
    if method == "ecdm":
        u = np.mean([(y1 @ y1) * (y2 @ y2) for y1, y2 in ecdm_pairs(x, labels)]) / p
        return (n + 1) * (ecdm_trace_of_square(x, labels) / u - 1) / 2
    if method == "chen":
        return (n + 1) * (p * chen_trace_of_square(x, labels) / np.trace(s) ** 2 - 1) / 2
    if method == "u_statistic":
        ratio = p * chen_trace_of_square(x, labels) / squared_trace(x, labels)
        return math.sqrt(u_degrees_of_freedom(x, labels) / 2) * (ratio - 1)
    assert method == "srivastava"
    return n * (p * trace_power(sample_traces(s, 2), 2, n) / np.trace(s) ** 2 - 1) / 2


def diagonal(method, x, labels=None):
    n, s = degrees_of_freedom(x, labels), covariance(x, labels)
    if method == "ecdm":
        u = np.mean([y1**2 * y2**2 for y1, y2 in ecdm_pairs(x, labels)], axis=0)
        delta = ecdm_trace_of_square(x, labels) - u.sum()
        return (n + 1) * delta / (2 * math.sqrt(u.sum() ** 2 - (u**2).sum()))
    if method == "u_statistic":
        u = np.array([chen_trace_of_square(feature[:, None], labels) for feature in x.T])
        delta, f = chen_trace_of_square(x, labels) - u.sum(), u_degrees_of_freedom(x, labels)
        return delta * math.sqrt(f / 2 / (u.sum() ** 2 - (u**2).sum()))
    assert method == "srivastava"
    u = n / (n + 2) * (s.diagonal() ** 2).sum()
    delta = trace_power(sample_traces(s, 2), 2, n) - u
    return n * delta / (2 * math.sqrt(u**2 - (s.diagonal() ** 4).sum()))
