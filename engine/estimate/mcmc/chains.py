"""Runs seeded chains side by side, in a fixed amount of memory, in a way that can stop and go on.

Iterations go in rounds. Each chain's random numbers for a round come from the seed, the chain and the round,
so the draws depend neither on the threads nor on where a run was interrupted.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from engine.compute.threads import each
from engine.estimate.mcmc.criteria import Tally
from engine.estimate.mcmc.mode import Mode
from engine.estimate.mcmc.proposals import Proposals, pool
from engine.estimate.mcmc.target import Sampler, State
from engine.types import Floats

_OVERDISPERSION = 2.0
_ROUND_ROWS, _LONGEST_ROUND = 100_000, 50
_LEAPS_PER_STEP = 2


@dataclass(frozen=True)
class Schedule:
    chains: int
    burn_in: int
    iterations: int
    """Of each chain, after burn-in."""
    most_kept: int
    seed: int

    @property
    def total(self) -> int:
        return self.burn_in + self.iterations

    @property
    def thinning(self) -> int:
        return math.ceil(self.iterations / self.most_kept)

    @property
    def kept(self) -> int:
        return self.iterations // self.thinning


@dataclass
class Record:
    """A chain's kept draws, and how many proposals it accepted after burn-in."""

    positions: Floats
    coefficients: Floats
    accepted: Floats


class Chain:
    def __init__(self, sampler: Sampler, schedule: Schedule, state: State, proposals: Proposals) -> None:
        self.sampler, self.schedule, self.state, self.proposals = sampler, schedule, state, proposals
        positions, coefficients = (
            np.zeros((schedule.kept, len(one))) for one in (state.position, state.coefficients)
        )
        self.record = Record(positions, coefficients, np.zeros(1))
        self.tally = Tally.empty(len(sampler.target.data))
        self.walker = sampler.walker(state)

    @property
    def pieces(self) -> dict[str, object]:
        """All that changes as the chain runs. Every attribute of each is an array."""
        return {"state": self.state, "proposals": self.proposals, "record": self.record, "tally": self.tally}

    def run(self, iterations: range, random: np.random.Generator) -> None:
        schedule, target = self.schedule, self.sampler.target
        for iteration in iterations:
            after = iteration + 1 - schedule.burn_in
            accepted = self._metropolis(iteration, after <= 0, random)
            self.walker.refresh(random)
            if after <= 0:
                continue
            self.record.accepted += accepted
            if after % schedule.thinning == 0:
                row = after // schedule.thinning - 1
                self.record.positions[row] = self.state.position
                self.record.coefficients[row] = self.state.coefficients
                nugget = target.nugget(self.state.position)
                self.tally.add(*self.walker.noise(), nugget, target.share)

    def _metropolis(self, iteration: int, adapting: bool, random: np.random.Generator) -> bool:
        proposals, normals, odds, admits = self.proposals, None, 0.0, self.sampler.target.priors.admits
        if self.sampler.leaps and iteration % (_LEAPS_PER_STEP + 1):
            position, odds = proposals.leap(self.state.position, random, admits)
        else:
            normals = random.standard_normal(self.sampler.moved)
            position = proposals.step(self.state.position, normals)
        hurdle, gain = odds - random.exponential(), -math.inf
        if admits(position):
            try:
                gain = self.walker.move(position, hurdle)
            except np.linalg.LinAlgError:  # only where a nugget near zero leaves no digits
                gain = -math.inf
        if adapting:
            proposals.learn(self.state.position, iteration)
            if normals is not None:
                proposals.tune(normals, math.exp(min(gain, 0.0)) if gain > -math.inf else 0.0, iteration)
        return gain > hurdle


class Run:
    def __init__(self, sampler: Sampler, schedule: Schedule, mode: Mode, coefficients: Floats) -> None:
        """Chains start farther apart than the posterior is wide, so that R-hat can tell if they meet."""
        self.sampler, self.schedule, self.done = sampler, schedule, 0
        self.round = min(max(_ROUND_ROWS // len(sampler.target.data), 1), _LONGEST_ROUND)

        def begin(number: int) -> Chain:
            random = np.random.default_rng([schedule.seed, number, 0])
            away = np.linalg.cholesky(mode.spread) @ random.standard_normal(len(mode.position))
            away *= min(_OVERDISPERSION, 2 / np.abs(away).max())
            state = sampler.first_state(
                sampler.target.priors.inside(mode.position + away), coefficients, random
            )
            return Chain(sampler, schedule, state, Proposals.around(mode, sampler.moved))

        self.chains = each(begin, range(schedule.chains))

    def finish(self, after_round: Callable[["Run"], None]) -> None:
        while self.done < self.schedule.total:
            adapting = self.done < self.schedule.burn_in
            stop = min(self.done + self.round, self.schedule.burn_in if adapting else self.schedule.total)
            each(self._advance, [(number, range(self.done, stop)) for number in range(len(self.chains))])
            if adapting:
                pool([chain.proposals for chain in self.chains])
            self.done = stop
            after_round(self)

    def _advance(self, task: tuple[int, range]) -> None:
        number, iterations = task
        self.chains[number].run(
            iterations, np.random.default_rng([self.schedule.seed, number, 1 + iterations.start])
        )

    def _slots(self) -> Iterator[tuple[str, object, str]]:
        for number, chain in enumerate(self.chains):
            for label, piece in chain.pieces.items():
                yield from ((f"{number}.{label}.{name}", piece, name) for name in vars(piece))

    def snapshot(self) -> dict[str, np.ndarray]:
        """To be used before the run goes on, which changes these arrays."""
        return {"done": np.array(self.done)} | {
            key: getattr(piece, name) for key, piece, name in self._slots()
        }

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go on from a snapshot of this same run. One of any other shape is ignored."""
        if {key: array.shape for key, array in snapshot.items()} != {
            key: array.shape for key, array in self.snapshot().items()
        }:
            return
        self.done = int(snapshot["done"])
        for key, piece, name in self._slots():
            setattr(piece, name, snapshot[key].astype(float))
        for chain in self.chains:
            chain.walker = self.sampler.walker(chain.state)
