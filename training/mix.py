"""Generated problems of many kinds, sizes and units, for a policy that must cope with any."""

import jax
import numpy as np

import unrolled_qp as uq
from unrolled_qp.problem.sparse import SparseMatrix, nonzeros

# Variables, inequalities, equalities, the share of nonzeros, and whether there are bounds.
SHAPES = [
    (3, 4, 0, 1, False),
    (4, 2, 1, 1, True),
    (8, 24, 0, 1, False),
    (12, 8, 5, 0.6, True),
    (20, 0, 0, 1, True),
    (24, 60, 4, 0.4, False),
    (40, 0, 16, 0.3, True),
    (60, 50, 20, 0.08, True),
    (150, 120, 40, 0.02, True),
]


def mix(count, seed):
    """`count` problems of each family, and twice as many planted ones of each shape."""
    rng = np.random.default_rng(seed)
    batches = [planted(rng, 2 * count, *shape) for shape in SHAPES]
    for index, name in enumerate(uq.families.__all__):
        bounds = ("box", "rows")[index % 2]
        batches.append(getattr(uq.families, name)(count, seed, bounds=bounds, pattern_seed=seed))
    return [in_random_units(rng, batch) for batch in batches]


def planted(rng, count, n, m, p, density, has_bounds):
    """One pattern. Conditioning, rank, the share of active constraints and slacks all vary."""
    patterns = [(rng.random((k, n)) < density) | np.eye(k, n, dtype=bool) for k in (n, m, p)]
    problems = [_planted_arrays(rng, patterns, has_bounds) for _ in range(count)]
    arrays = jax.tree.map(lambda *parts: np.stack(parts), *problems)
    return uq.QP(**arrays | {name: nonzeros(arrays[name]) for name in "PGA"})


def _planted_arrays(rng, patterns, has_bounds):
    root, G, A = (pattern * rng.normal(size=pattern.shape) for pattern in patterns)
    n = len(root)
    spectrum = 10 ** rng.uniform(-rng.uniform(0, 3), 0, n)
    spectrum *= rng.random(n) < rng.choice([1, 0.6, 0], p=[0.75, 0.2, 0.05])
    root = spectrum[:, None] * root
    ridge = rng.choice([0, 1e-3, 0.3], p=[0.4, 0.3, 0.3]) * spectrum.any()
    P, x = root.T @ root + ridge * np.eye(n), rng.normal(size=n)

    # Now and then more constraints are active than there are degrees of freedom.
    active_share = rng.uniform(0, 1.2) * (n - len(A)) / (len(G) + n * has_bounds)
    dual_scale = 10 ** rng.uniform(-2, 1)
    h_lower, h, z = _planted_bounds(rng, G @ x, active_share, dual_scale)
    arrays = {"P": P, "G": G, "h": h, "h_lower": h_lower, "A": A, "b": A @ x}
    Ctv = G.T @ z + A.T @ (dual_scale * rng.normal(size=len(A)))
    if has_bounds:
        arrays["lb"], arrays["ub"], z_box = _planted_bounds(rng, x, active_share, dual_scale)
        Ctv += z_box
    # The tilt moves the solution a little, so that not every slack is planted.
    return arrays | {"q": -P @ (x + 0.1 * rng.normal(size=n)) - Ctv}


def _planted_bounds(rng, value, active_share, dual_scale):
    size = len(value)
    is_active, is_upper = rng.random(size) < active_share, rng.random(size) < 0.5
    near, far = 10 ** rng.uniform(-1, 1.5) * rng.exponential(size=(2, size))
    near, far = np.where(is_active, 0, near), np.where(rng.random(size) < rng.random(), far, np.inf)
    multiplier = (
        is_active * np.where(is_upper, dual_scale, -dual_scale) * rng.exponential(size=size)
    )
    return value - np.where(is_upper, far, near), value + np.where(is_upper, near, far), multiplier


def in_random_units(rng, batch):
    """A third of the problems keep their units. The rest get one for each row and variable."""
    count = len(batch)
    decades = rng.choice([0, 0.5, 2], (count, 1))

    def units(size):
        return 10 ** (decades * rng.uniform(-1, 1, (count, size)))

    def scaled(matrix, rows, columns):
        if not isinstance(matrix, SparseMatrix):
            return rows[:, :, None] * np.asarray(matrix) * columns[:, None, :]
        factors = rows[:, matrix.pattern.rows] * columns[:, matrix.pattern.columns]
        return matrix.with_values(np.asarray(matrix.values) * factors)

    D = units(batch.q.shape[1]) * units(1)
    cost, of_G, of_A = units(1), units(batch.h.shape[1]), units(batch.b.shape[1])
    factors = {"q": cost * D, "h": of_G, "h_lower": of_G, "b": of_A, "lb": 1 / D, "ub": 1 / D}
    vectors = {name: getattr(batch, name) for name in factors}
    return batch.replace(
        P=scaled(batch.P, cost * D, D),
        G=scaled(batch.G, of_G, D),
        A=scaled(batch.A, of_A, D),
        **{name: np.asarray(v) * factors[name] for name, v in vectors.items() if v is not None},
    )
