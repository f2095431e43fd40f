import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from unrolled_qp.nonlinear.model.sparsity import jacobian_masks

X = np.random.default_rng(0).uniform(0.1, 1, 12)


@jax.custom_jvp
def straight_through(x):
    return x.astype(int).astype(float)


straight_through.defjvp(lambda primals, tangents: (straight_through(*primals), tangents[0][::-1]))

EXACT = {
    "entries": lambda x: jnp.array([x[0] * jnp.sin(x[3]), x[5] / x[1], 2.0]),
    "slices": lambda x: jnp.append(x[1::3] * x[::-3], jnp.pad(x[:2], (1, 2))),
    "unpacking": lambda x: jnp.stack([a * b for a, b in x.reshape(6, 2)]),
    "sums": lambda x: x.reshape(2, 3, 2).transpose(2, 0, 1).sum(axis=1),
    "products": lambda x: x[:6].reshape(2, 3) @ x[6:].reshape(3, 2),
    "batched": lambda x: jnp.einsum("bij,jb->ib", x[:8].reshape(2, 2, 2), x[8:].reshape(2, 2)),
    "outer": lambda x: jnp.outer(*jnp.split(x, [2, 5])[:2]),
    "gradient": jax.grad(lambda x: x[:3] @ x[:3] + jnp.prod(x[4:6]) * x[9]),
    "own rule": lambda x: straight_through(x) * jax.lax.stop_gradient(x.sum()),
}
SAFE = {
    "gather": lambda x: x[np.array([3, 1])].at[0].add(x[7]),
    "loop": lambda x: jax.lax.scan(lambda c, y: (c * y, c), x[0], x[1:5])[1],
    "branches": lambda x: jnp.where(x[:6] > 0.5, x[:6], x[6:]) + jnp.sort(x)[:6],
    "solve": lambda x: jnp.linalg.solve(x[:4].reshape(2, 2), x[5:7]),
    "interior": lambda x: jax.lax.pad(x[:4], x[9], [(-1, 1, 1)]),
}


@pytest.mark.parametrize("name", EXACT | SAFE)
def test_no_nonzero_is_missed(name):
    function = (EXACT | SAFE)[name]
    (mask,) = jacobian_masks(lambda x: [function(x).ravel()], X)
    is_nonzero = np.asarray(jax.jit(jax.jacfwd(function))(X)).reshape(-1, 12) != 0
    assert_array_equal(mask if name in EXACT else mask & is_nonzero, is_nonzero)
