"""`Solver`, the `Posterior` of a stochastic one, and the step that every driver shares."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from unrolled_qp import kkt
from unrolled_qp.kkt.native import cuda, library
from unrolled_qp.methods.base import Method, Problem, State
from unrolled_qp.policies.base import Policy
from unrolled_qp.problem.residuals import Iterate
from unrolled_qp.solvers import tensor_file
from unrolled_qp.solvers.pickling import Portable
from unrolled_qp.solvers.record import PACCertificate, Record
from unrolled_qp.solvers.start import as_start


class Posterior(eqx.Module):
    """A diagonal Gaussian over a policy's weights, stated relative to the prior.

    prior      N(weights, std^2)
    posterior  N(weights + std * shift, (std * exp(log_ratio))^2)
    """

    shift: Float[Array, " weights"]
    log_ratio: Float[Array, " weights"]
    std: float = eqx.field(static=True)

    @classmethod
    def at_prior(cls, policy: Policy, std: float) -> "Posterior":
        zeros = jnp.zeros(ravel_pytree(policy)[0].size, jnp.float32)
        return cls(zeros, zeros, std)

    @property
    def divergence(self) -> Float[Array, ""]:
        """The KL divergence from the prior, in float64 if that is enabled."""
        shift, log_ratio = self.shift.astype(float), self.log_ratio.astype(float)
        return jnp.sum(shift**2 + jnp.expm1(2 * log_ratio) - 2 * log_ratio) / 2

    def draw(self, policy: Policy, key: PRNGKeyArray) -> Policy:
        mean, rebuild = ravel_pytree(policy)
        noise = jnp.exp(self.log_ratio) * jax.random.normal(key, mean.shape, jnp.float32)
        return rebuild(mean + (self.std * (self.shift + noise)).astype(mean.dtype))


class SolverState(NamedTuple):
    method: State
    policy: Any


class Solver(eqx.Module):
    """A method and the policy that chooses its parameters. Its array leaves are the weights.

    Attributes:
        method: A method from `methods`, or a `Method` of your own.
        policy: A policy from `policies` for this method, or a `Policy` of your own.
        budget: The number of steps that it takes before the fallback solver takes over.
        backend: The KKT back end: "native", "sparse", "dense" or "cg". Naming one runs the steps
            in JAX. None chooses by the device and the fill-in.
        start: Guesses each problem's solution, unless the caller gives a `warm_start`. `train`
            learns one. It may also be your own module or function from a `QP` to a `Start`, an `x`
            or None.
        posterior: The distribution of the weights after `stochastic`, and otherwise None.

    Examples:
        >>> solver = Solver(methods.FlexQP(), policies.Fast(seed=0), budget=100)
    """

    method: Method
    policy: Policy
    budget: int = eqx.field(static=True, default=50, kw_only=True)
    backend: str | None = eqx.field(static=True, default=None, kw_only=True)
    start: Any = eqx.field(default=None, kw_only=True, converter=as_start)
    posterior: Posterior | None = eqx.field(default=None, kw_only=True)
    record: Record = eqx.field(static=True, default=Record(), kw_only=True, repr=False)

    # Equinox's own takes a microsecond, and a solve reads these fields dozens of times.
    __getattribute__ = object.__getattribute__

    def __copy__(self) -> "Solver":
        return dataclasses.replace(self)

    def __getstate__(self) -> Any:
        return Portable(dict(vars(self)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"start": None} | state)  # which an older pickle lacks

    def __check_init__(self) -> None:
        if not isinstance(self.policy, Policy):
            raise TypeError(f"policy is a {type(self.policy).__name__}. Give one from policies.")
        if not isinstance(self.method, self.policy.method):
            raise TypeError(
                f"The policy {type(self.policy).__name__} drives {self.policy.method.__name__}(), "
                f"not {self.method!r}."
            )
        if type(self.budget) is not int or not 0 < self.budget < 2**31:
            raise ValueError(f"budget is {self.budget!r}. Give a positive integer.")
        if self.backend not in (None, *kkt.BACKENDS):
            raise ValueError(f"backend is {self.backend!r}. Give one of {list(kkt.BACKENDS)}.")

    def stochastic(self, std: float = 0.01) -> "Solver":
        """This solver with Gaussian noise on its weights, as the prior of a PAC-Bayes bound.

        `train` then fits a posterior to the bound, and `solve` needs a `key` to draw the weights.

        Args:
            std: The standard deviation of each weight.
        """
        if self.posterior or not jax.tree.leaves(self.policy):
            state = "is stochastic already" if self.posterior else "has no weights to draw"
            raise ValueError(f"This solver {state}.")
        if not 0 < std < math.inf:
            raise ValueError(f"std is {std!r}. Give a positive number.")
        return dataclasses.replace(self, posterior=Posterior.at_prior(self.policy, float(std)))

    @property
    def certificate(self) -> PACCertificate | None:
        """The certificate that was saved with this solver, unless the solver has changed since."""
        saved = self.record.certificate
        if saved is None or saved.solver_digest != digest_of(self):
            return None
        return dataclasses.replace(saved, backend_here=backend_for(self.backend))


def options_of(part: Any) -> dict[str, Any]:
    """The static fields of a method, policy, start or posterior."""
    fields = dataclasses.fields(part) if dataclasses.is_dataclass(part) else ()
    return {
        field.name: getattr(part, field.name)
        for field in fields
        if field.metadata.get("static")
        and not (field.metadata.get("omitted_if_none") and getattr(part, field.name) is None)
    }


def digest_of(solver: Solver) -> str:
    parts = solver.method, solver.policy, solver.posterior, solver.start
    settings = [(type(part).__name__, repr(options_of(part))) for part in parts if part is not None]
    return tensor_file.checksum(settings, tensor_file.named_arrays(parts))


def backend_for(backend: str | None) -> str:
    """What solves the linear systems here, for a solver with that `backend`."""
    name = "kernel" if library.runs_here() else "cuda" if cuda.choice_here() else "jax"
    return f"{backend or name} on {jax.default_backend()}"


def with_record(solver: Solver, seen: frozenset[int], is_complete: bool) -> Solver:
    """`is_complete` says that the present weights have seen no other problems."""
    parts = _digests_of_parts(solver) if is_complete else frozenset()
    return dataclasses.replace(solver, record=Record(seen, parts=parts))


def has_stale_record(solver: Solver) -> bool:
    """Whether something has changed the weights that did not record its problems."""
    return bool(solver.record.seen) and not _digests_of_parts(solver) <= solver.record.parts


def _digests_of_parts(solver: Solver) -> frozenset[str]:
    """A posterior may see any problem, and a part that is removed takes what it saw with it."""
    return frozenset(
        tensor_file.checksum(repr(options_of(part)), tensor_file.named_arrays(part))
        for part in (solver.policy, solver.start)
        if part is not None
    )


def drawn(solver: Solver, key: UInt32[Array, " 2"] | None) -> Solver:
    """A deterministic solver, with weights drawn by a `key` from `arguments.keys_for`."""
    if solver.posterior is None:
        return solver
    assert key is not None
    policy = solver.posterior.draw(
        solver.policy, jax.random.wrap_key_data(key, impl="threefry2x32")
    )
    return dataclasses.replace(solver, policy=policy, posterior=None)


def begin(solver: Solver, problem: Problem, start: Iterate) -> SolverState:
    state = solver.method.init(problem, start)
    return SolverState(state, solver.policy.init(solver.method.observe(problem, state)))


def advance(solver: Solver, problem: Problem, state: SolverState) -> SolverState:
    parameters, carry = solver.policy(solver.method.observe(problem, state.method), state.policy)
    return SolverState(solver.method.step(problem, state.method, parameters), carry)
