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
"""A round has as many iterations as visit so many readings in all, and no more than the longest."""
_INDEPENDENT_PER_STEP = 2
"""Independence proposals for each random-walk step, if the sampler takes them."""


@dataclass(frozen=True)
class Schedule:
    """How many chains run for how long, and how many draws each keeps."""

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
    """One Markov chain: its state, its proposals, and what it has recorded so far."""

    def __init__(self, sampler: Sampler, schedule: Schedule, state: State, proposals: Proposals) -> None:
        self.sampler, self.schedule, self.state, self.proposals = sampler, schedule, state, proposals
        self.record = Record(
            positions=np.zeros((schedule.kept, len(state.position))),
            coefficients=np.zeros((schedule.kept, len(state.coefficients))),
            accepted=np.zeros(1),
        )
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
            accepted = self._metropolis(iteration, random, adapting=after <= 0)
            self.walker.refresh(random)
            if after <= 0:
                continue
            self.record.accepted += accepted
            if after % schedule.thinning == 0:
                row = after // schedule.thinning - 1
                self.record.positions[row] = self.state.position
                self.record.coefficients[row] = self.state.coefficients
                nugget = target.nugget(self.state.position)
                mean, variance = self.walker.noise()
                self.tally.add(mean, variance, nugget=nugget, share=target.share)

    def _metropolis(self, iteration: int, random: np.random.Generator, *, adapting: bool) -> bool:
        """Make one Metropolis-Hastings proposal, and return whether it was accepted."""
        proposals = self.proposals
        admits = self.sampler.target.priors.admits
        if self.sampler.takes_independence_proposals and iteration % (_INDEPENDENT_PER_STEP + 1):
            normals = None
            position, log_ratio = proposals.independent(self.state.position, random, admits)
        else:
            normals = random.standard_normal(self.sampler.moved)
            position = proposals.step(self.state.position, normals)
            log_ratio = 0.0
        # The log of a uniform number is minus an exponential one.
        threshold = log_ratio - random.exponential()
        gain = -math.inf
        if admits(position):
            try:
                gain = self.walker.move(position, threshold)
            except np.linalg.LinAlgError:  # only where a nugget near zero leaves no digits
                gain = -math.inf
        if adapting:
            proposals.learn(self.state.position, iteration)
            if normals is not None:
                acceptance = math.exp(min(gain, 0.0)) if gain > -math.inf else 0.0
                proposals.tune(normals, acceptance, iteration)
        return gain > threshold


class Run:
    """All chains of a fit.

    They start farther apart than the posterior is wide, so that R-hat can tell if they meet.
    """

    def __init__(self, sampler: Sampler, schedule: Schedule, mode: Mode, coefficients: Floats) -> None:
        self.sampler, self.schedule = sampler, schedule
        self.done = 0
        self.round = min(max(_ROUND_ROWS // len(sampler.target.data), 1), _LONGEST_ROUND)

        def begin(number: int) -> Chain:
            random = np.random.default_rng([schedule.seed, number, 0])
            away = np.linalg.cholesky(mode.spread) @ random.standard_normal(len(mode.position))
            away *= min(_OVERDISPERSION, 2 / np.abs(away).max())
            position = sampler.target.priors.inside(mode.position + away)
            state = sampler.first_state(position, coefficients, random)
            return Chain(sampler, schedule, state, Proposals.around(mode, sampler.moved))

        self.chains = each(begin, range(schedule.chains))

    def finish(self, after_round: Callable[["Run"], None]) -> None:
        """Run the rounds that are left. No round spans the end of burn-in."""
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
        random = np.random.default_rng([self.schedule.seed, number, 1 + iterations.start])
        self.chains[number].run(iterations, random)

    def _slots(self) -> Iterator[tuple[str, object, str]]:
        """For each array of a snapshot: its key, the object that holds it, and its name there."""
        for number, chain in enumerate(self.chains):
            for label, piece in chain.pieces.items():
                yield from ((f"{number}.{label}.{name}", piece, name) for name in vars(piece))

    def snapshot(self) -> dict[str, np.ndarray]:
        """All that a run needs to go on, by name. Use it at once, since the next round changes the arrays."""
        arrays = {key: getattr(piece, name) for key, piece, name in self._slots()}
        return {"done": np.array(self.done)} | arrays

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go on from a snapshot of this same run. One of any other shape is ignored."""
        given = {key: array.shape for key, array in snapshot.items()}
        expected = {key: array.shape for key, array in self.snapshot().items()}
        if given != expected:
            return
        self.done = int(snapshot["done"])
        for key, piece, name in self._slots():
            setattr(piece, name, snapshot[key].astype(float))
        for chain in self.chains:
            chain.walker = self.sampler.walker(chain.state)
