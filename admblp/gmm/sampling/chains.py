"""Running chains: dispersed starts, warm-up, progress, checkpoints and Ctrl-C."""

import numbers
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from admblp.errors import ModelError
from admblp.gmm.sampling.density import Density, Shape, Site
from admblp.gmm.sampling.nuts import DEEPEST, STRETCH, UNKNOWN, Order, Record, State, advance, blank
from admblp.runtime.checkpoints import Checkpoint
from admblp.runtime.progress import Progress
from admblp.runtime.trees import Floats

FEWEST_DRAWS = 8
STRETCH_SECONDS = 0.5
CHECKPOINT_SECONDS = 5.0


@dataclass(frozen=True)
class Schedule:
    """How many chains run, for how long, and how carefully."""

    chains: int
    draws: int
    warmup: int
    seed: int
    target_accept: float
    max_tree_depth: int

    def __post_init__(self) -> None:
        least = {"chains": 1, "draws": FEWEST_DRAWS, "warmup": 0, "seed": 0, "max_tree_depth": 1}
        for name, floor in least.items():
            value = getattr(self, name)
            if not isinstance(value, numbers.Integral) or int(value) < floor:
                raise ModelError(f"{name} must be a whole number of at least {floor}, not {value!r}.")
        if self.max_tree_depth > DEEPEST:
            raise ModelError(f"max_tree_depth can be at most {DEEPEST}, not {self.max_tree_depth}.")
        if not (isinstance(self.target_accept, numbers.Real) and 0 < self.target_accept < 1):
            raise ModelError(f"target_accept must be between 0 and 1, not {self.target_accept!r}.")

    @property
    def windows(self) -> dict[int, int]:
        """The start of each stretch of warm-up that estimates the mass matrix, by its end."""
        first, ends = int(0.1 * self.warmup), [int(0.7 * self.warmup)]
        while ends[0] - first >= 80:
            ends.insert(0, first + (ends[0] - first) // 2)
        return dict(zip(ends, [first, *ends], strict=False)) if self.warmup >= 20 else {}


class _Reached(NamedTuple):
    """All that a run needs to go on. It is replaced whole, so Ctrl-C never finds it half changed."""

    done: int
    states: State  # (chains, ...)
    covariance: Floats  # (F, F) the inverse mass matrix


def _restarted(states: State, step: Floats) -> State:
    zeros = np.zeros(len(step))
    return states._replace(step=step, averaging=(zeros, zeros, zeros, zeros.astype(int), np.log(step)))


class _Chains:
    """Chains in step with each other, which share what they learn in warm-up."""

    def __init__(self, density: Density, shape: Shape, schedule: Schedule, devices: Sequence[Any]) -> None:
        self.shape, self.schedule = shape, schedule
        rounds = -(-schedule.chains // max(len(devices), 1))
        self.width = -(-schedule.chains // rounds)
        self.mesh = Mesh(np.array(devices[: self.width]), ("chains",)) if self.width > 1 else None
        if self.mesh is not None:
            density = jax.device_put(density, NamedSharding(self.mesh, PartitionSpec()))
        self.density = density
        self.streams = np.random.SeedSequence(int(schedule.seed)).spawn(schedule.chains)

    def advance(self, at: _Reached, count: int, depth: int, target: float) -> tuple[State, Record]:
        chains = self.schedule.chains
        shared = (at.done, count, np.linalg.cholesky(at.covariance), int(depth), float(target))
        seeds = np.array([stream.generate_state(2) for stream in self.streams])
        orders = Order(seeds, *(np.stack([value] * chains) for value in shared))
        parts = []
        for first in range(0, chains, self.width):
            group = np.minimum(np.arange(first, first + self.width), chains - 1)
            given = jax.tree.map(lambda leaf, group=group: leaf[group], (at.states, orders))
            parts.append(jax.device_get(advance(self.density, *given, mesh=self.mesh)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:chains], *parts)

    def unevaluated(self, positions: Floats, linear: tuple[int, int]) -> State:
        chains, zeros = len(positions), np.zeros_like(positions)
        blocks = (np.zeros(chains), np.zeros((chains, linear[1])), np.zeros((chains, *linear)))
        fields: Any = (zeros, zeros, *blocks, np.zeros(chains, bool))
        states = State(positions, np.full(chains, UNKNOWN), zeros, Site(*fields), None, ())
        return _restarted(states, np.ones(chains))

    def start(self, linear: tuple[int, int]) -> _Reached:
        """Points twice as dispersed as the posterior seems to be, drawn in where it is far lower."""
        centre, covariance = self.shape

        def evaluated(positions: Floats) -> State:
            # A step of length zero always lands, so the one compiled program serves here too.
            states = self.unevaluated(positions, linear)._replace(step=np.zeros(len(positions)))
            return self.advance(_Reached(0, states, covariance), 1, 1, 0.0)[0]

        noise = [np.random.default_rng(stream).standard_normal(len(centre)) for stream in self.streams]
        offsets = 2 * np.array(noise) @ np.linalg.cholesky(covariance).T
        highest = min(evaluated(centre + 0 * offsets).potential[0] + 10 + 4 * len(centre), UNKNOWN / 2)
        for _ in range(30):
            states = evaluated(centre + offsets)
            if not (far := ~(states.potential < highest)).any():
                return _Reached(
                    0, _restarted(states, np.full(len(far), 0.8 / len(centre) ** 0.25)), covariance
                )
            offsets[far] /= 2
        raise ModelError(
            "The posterior density or its gradient cannot be computed around the optimum. Check that the "
            "priors allow values near it, and that the share inversion converges there."
        )

    def tuned(self, at: _Reached, positions: Floats) -> _Reached:
        """After a stretch of warm-up with these `positions` (chains, transitions, F)."""
        done, states, covariance = at
        windows = self.schedule.windows
        if done not in windows and done != self.schedule.warmup:
            return at
        if done in windows:
            seen = positions[:, windows[done] : done]
            # Each chain has its own mean, so that chains in different modes do not inflate the steps.
            seen = (seen - seen.mean(axis=1, keepdims=True)).reshape(-1, len(covariance))
            trust = 5 + len(covariance)
            covariance = (seen.T @ seen + trust * covariance) / (len(seen) + trust)
        step = np.exp(np.mean(states.averaging[1]))
        return _Reached(done, _restarted(states, np.full(len(states.step), step)), covariance)


def run_chains(
    density: Density,
    shape: Shape,
    linear: tuple[int, int],
    schedule: Schedule,
    devices: Sequence[Any],
    show: bool | None,
    checkpoint: Checkpoint | None,
) -> Record:
    """The draws after warm-up, as (chains, draws, ...): fewer than were asked for after Ctrl-C.

    `linear` is (M, L). Chains run side by side on `devices`, or one after another if there are none.
    """
    chains, warmup, total = (
        _Chains(density, shape, schedule, devices),
        schedule.warmup,
        schedule.warmup + schedule.draws,
    )
    empty = chains.unevaluated(np.zeros((schedule.chains, len(shape.centre))), linear)
    saved = checkpoint.read() if checkpoint else None
    room = blank(empty, max(total, int(saved["done"]) if saved else 0), np.zeros)
    records = Record(*(np.stack([field] * schedule.chains) for field in room))

    def save() -> None:
        if checkpoint is not None:
            arrays = {f"state{k}": leaf for k, leaf in enumerate(jax.tree.leaves(at.states))}
            arrays |= {name: field[:, : at.done] for name, field in records._asdict().items()}
            checkpoint.write(done=at.done, covariance=at.covariance, **arrays)

    with Progress(show, total) as progress:
        progress.update("Compiling the sampler")
        if saved:
            structure: Any = jax.tree.structure(empty)
            states = structure.unflatten([saved[f"state{k}"] for k in range(structure.num_leaves)])
            at = _Reached(int(saved["done"]), states, saved["covariance"])
            for name, field in records._asdict().items():
                field[:, : at.done] = saved[name]
        else:
            at = chains.start(linear)
        save()
        length, written = 1, time.monotonic()
        try:
            while (done := at.done) < total:
                began = time.monotonic()
                count = min(length, *(end - done for end in [*schedule.windows, warmup, total] if end > done))
                target = schedule.target_accept * (done < warmup)
                states, new = chains.advance(at, count, schedule.max_tree_depth, target)
                for field, part in zip(records, new, strict=True):
                    field[:, done : done + count] = part[:, :count]
                at = chains.tuned(_Reached(done + count, states, at.covariance), records.position)
                # Lengths follow the clock, which changes no draw; several processes must agree on them.
                pace = STRETCH_SECONDS * count / max(time.monotonic() - began, 1e-6)
                length = int(np.clip(pace, 1, min(4 * length, STRETCH))) if jax.process_count() == 1 else 4
                if time.monotonic() > written + CHECKPOINT_SECONDS:
                    save()
                    written = time.monotonic()
                progress.update(_status(records, warmup, at.done, total), at.done)
        except KeyboardInterrupt:
            if at.done < warmup + FEWEST_DRAWS:
                raise
        finally:
            save()
    return Record(*(field[:, warmup : min(at.done, total)] for field in records))


def _status(records: Record, warmup: int, done: int, total: int) -> str:
    if done <= warmup:
        return f"Warm-up {done:,} of {warmup:,}"
    rejected = (records.diverging | records.failed)[:, warmup:done].sum()
    return f"Draw {done - warmup:,} of {total - warmup:,}, {rejected:,} divergent or failed"
