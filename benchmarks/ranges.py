"""Between `Arrays` and the form that OSQP takes: one matrix, whose rows each have a range."""

import numpy as np
import scipy.sparse

from benchmarks.accuracy import Answer


def upper_triangle(matrix):
    return scipy.sparse.triu(matrix, format="csc")


def as_ranges(p):
    """The rows of G, of A, and of the identity for each variable that has a bound."""
    identity = scipy.sparse.identity(len(p.q), format="csr")[_is_bounded(p)]
    lb, ub = p.lb[_is_bounded(p)], p.ub[_is_bounded(p)]
    C = scipy.sparse.vstack([p.G, p.A, identity], format="csr")
    return C, np.r_[p.h_lower, p.b, lb], np.r_[p.h, p.b, ub]


def answer_from(p, x, v):
    """`v` holds the multipliers of those rows."""
    z_box = np.zeros(len(p.q))
    z, y, z_box[_is_bounded(p)] = np.split(np.array(v, float), np.cumsum([len(p.h), len(p.b)]))
    return Answer(np.array(x, float), y, z, z_box)


def _is_bounded(p):
    return np.isfinite(p.lb) | np.isfinite(p.ub)
