"""How many curves the temporal basis gets."""

import numpy as np
import pytest

from engine.estimate.seasons import estimate_seasons, fewest_that_suffice
from engine.neighbors.monitors import Monitors

SITES, TIMES = 20, 120


def chosen(seed: int, sharing: int) -> tuple[int, list[float]]:
    """The count and its scores, where all sites have one season, and `sharing` of them a slow wave too."""
    random, time = np.random.default_rng(seed), np.arange(TIMES, dtype=float)
    places = np.column_stack([np.arange(SITES), random.uniform(0, 20, SITES)])
    loadings = np.where(np.arange(SITES) < sharing, (-1.0) ** np.arange(SITES), 0.0)
    values = np.sin(2 * np.pi * time / 26)[:, None] + 0.3 * random.standard_normal((TIMES, SITES))
    values += 0.4 * np.outer(np.cos(2 * np.pi * time / TIMES), loadings)
    points = np.column_stack([np.tile(places, (TIMES, 1)), np.repeat(time, SITES)])
    seasons, scores = estimate_seasons(Monitors(points), values.ravel(), None)
    return seasons.count, scores


@pytest.mark.parametrize("seed", [0, 3, 5])
def test_a_weak_wave_at_two_sites_gets_no_curve_although_it_scores_best(seed: int) -> None:
    """So weak a wave has the least mean BIC in about half of all draws. These are three of them."""
    count, scores = chosen(seed, sharing=2)
    assert np.argmin(scores) == 2
    assert count == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_wave_that_many_sites_share_gets_a_curve(seed: int) -> None:
    assert chosen(seed, sharing=10)[0] == 2


def test_a_small_gain_at_every_site_counts_however_much_the_sites_differ() -> None:
    levels = np.linspace(-500, 0, SITES)[:, None]
    assert fewest_that_suffice(levels + np.array([9.0, 1.0, 0.0, 2.0])) == 2
