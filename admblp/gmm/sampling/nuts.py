"""Compiled stretches of the No-U-Turn sampler (Hoffman and Gelman 2014).

NumPyro builds each trajectory. The integrator here carries a `Site` along with each gradient, so that
concentrated parameters and failed inversions cost no second evaluation and no second compilation.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from numpyro.infer.hmc_util import IntegratorState, build_tree, dual_averaging, euclidean_kinetic_energy

from admblp.gmm.sampling.density import Density, Site, conditional_draw
from admblp.runtime.compiling import compiled

STRETCH = 64  # the most transitions in one call
DEEPEST = 15
# In fewer dimensions than this, trajectories turn back too soon. Independent standard normal coordinates
# make up the number; they move exactly, cost nothing and are discarded.
DIMENSIONS = 8
UNKNOWN = 1e300  # the potential of a point that has not been evaluated


class State(NamedTuple):
    """Where a chain is."""

    position: Any  # (F,)
    potential: Any  # ()
    gradient: Any  # (F,)
    site: Site
    step: Any  # () the leapfrog's step size
    averaging: tuple[Any, ...]  # NumPyro's dual averaging of the log step size


class Order(NamedTuple):
    """What a chain is to do next."""

    seed: Any  # (2,) uint32
    first: Any  # () the number of its next transition, which alone decides the random numbers
    count: Any  # () at most STRETCH
    factor: Any  # (F, F) a square root of the inverse mass matrix
    depth: Any  # () the most doublings of a trajectory
    target: Any  # () the acceptance rate that the step size adapts to; zero holds it still


class Record(NamedTuple):
    """One transition. The statistics have ArviZ's names."""

    position: Any  # (F,)
    values: Any  # (F,)
    linear: Any  # (L,)
    prior: Any  # (F,)
    objective: Any
    lp: Any
    energy: Any
    acceptance_rate: Any
    step_size: Any
    n_steps: Any
    diverging: Any
    failed: Any
    reached_max_treedepth: Any


def transition(density: Density, state: State, order: Order, index: Array) -> tuple[State, Record]:
    """One draw. A point where the density cannot be computed ends the trajectory and is never chosen."""
    size = len(state.position)

    def leapfrog(step: Array, _: Array, start: tuple) -> IntegratorState:
        (position, spare), momenta, _, (gradient, _) = start
        momentum = momenta[:size] - step / 2 * gradient @ order.factor
        position = position + step * order.factor @ momentum
        potential, gradient, site = density.potential(position)
        momentum = momentum - step / 2 * gradient @ order.factor
        cos, sin = jnp.cos(step), jnp.sin(step)
        spare, rest = cos * spare + sin * momenta[size:], cos * momenta[size:] - sin * spare
        momenta = jnp.concatenate([momentum, rest])
        return IntegratorState((position, spare), momenta, potential + spare @ spare / 2, (gradient, site))

    key = jax.random.fold_in(jax.random.wrap_key_data(order.seed, impl="threefry2x32"), index)
    kick, path, linear, verdict = jax.random.split(key, 4)
    momenta, spare = jax.random.normal(kick, (2, max(size, DIMENSIONS)))
    spare = spare[size:]
    constant = (spare @ spare + momenta[size:] @ momenta[size:]) / 2
    tree = build_tree(
        leapfrog,
        euclidean_kinetic_energy,
        IntegratorState(
            (state.position, spare),
            momenta,
            state.potential + spare @ spare / 2,
            (state.gradient, state.site),
        ),
        jnp.ones_like(momenta),
        state.step,
        path,
        max_tree_depth=(order.depth, DEEPEST),
    )
    position, spare = tree.z_proposal
    potential = tree.z_proposal_pe - spare @ spare / 2
    gradient, site = tree.z_proposal_grad
    site = density.exact(site)
    failed = tree.z_left_grad[1].failed | tree.z_right_grad[1].failed | site.failed
    # The trajectory is reversible under the density that it followed, so this makes the draw exact.
    before = jnp.where(state.potential < UNKNOWN, density.error(state.site), UNKNOWN)
    kept = jax.random.exponential(verdict) > density.error(site) - before
    position, potential, gradient, site = jax.tree.map(
        partial(jnp.where, kept), (position, potential, gradient, site), tuple(state[:4])
    )
    acceptance = tree.sum_accept_probs / tree.num_proposals
    averaging = dual_averaging(gamma=0.1)[1](order.target - acceptance, state.averaging)
    step = jnp.where(order.target > 0, jnp.exp(averaging[0]), state.step)
    record = Record(
        position=position,
        values=site.values,
        linear=conditional_draw(site, density.tails, linear),
        prior=site.prior,
        objective=site.objective,
        lp=site.prior.sum() - density.tails.half(site.objective),
        energy=tree.z_proposal_energy - constant,
        acceptance_rate=acceptance,
        step_size=state.step,
        n_steps=tree.num_proposals,
        diverging=tree.diverging & ~failed,
        failed=failed,
        reached_max_treedepth=~(tree.turning | tree.diverging),
    )
    return State(position, potential, gradient, site, step, averaging), record


def blank(state: State, length: int, zeros: Any) -> Record:
    """Room for the records of one chain, made by NumPy's or JAX's `zeros`."""
    free, linear = state.position.shape[-1], state.site.linear.shape[-1]
    vectors = [zeros((length, width)) for width in (free, free, linear, free)]
    return Record(*vectors, *(zeros(length, kind) for kind in [float] * 5 + [int] + [bool] * 3))


def _stretch(density: Density, states: State, orders: Order) -> tuple[State, Record]:
    state, order = jax.tree.map(lambda leaf: leaf[0], (states, orders))

    def advance(k: Array, carried: tuple[State, Record]) -> tuple[State, Record]:
        state, record = transition(density, carried[0], order, order.first + k)
        return state, jax.tree.map(lambda rows, row: rows.at[k].set(row), carried[1], record)

    result = lax.fori_loop(0, order.count, advance, (state, blank(state, STRETCH, jnp.zeros)))
    return jax.tree.map(lambda leaf: leaf[None], result)


@partial(compiled, static_argnames="mesh")
def advance(density: Density, states: State, orders: Order, mesh: Mesh | None) -> tuple[State, Record]:
    """Advance one chain on each device of `mesh`, or a single chain. Chains are the first axis."""
    if mesh is None:
        return _stretch(density, states, orders)
    apart = PartitionSpec("chains")
    specs = (PartitionSpec(), apart, apart)
    sharded = jax.shard_map(_stretch, mesh=mesh, in_specs=specs, out_specs=apart, check_vma=False)
    return sharded(density, states, orders)
