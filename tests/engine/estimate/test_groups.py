"""The hierarchical lasso, and its folds."""

import itertools

import numpy as np
import pytest

from engine.estimate.selection.groups import GroupLasso
from engine.estimate.selection.select import Selector, WhiteRows, select


@pytest.mark.parametrize("seed", range(5))
def test_the_path_meets_the_optimality_conditions(seed):
    """A group's pull is the root mean square of the residual's projection on its columns."""
    random, n = np.random.default_rng(seed), 120
    mains = [random.standard_normal((n, 1)) * 10.0**k + k for k in range(3)]
    mains.append(np.eye(3)[random.integers(3, size=n)][:, 1:])
    pairs = list(itertools.combinations(range(4), 2))
    blocks = mains + [(mains[a][:, :, None] * mains[b][:, None]).reshape(n, -1) for a, b in pairs]
    own = np.split(np.arange(14), np.cumsum([block.shape[1] for block in blocks])[:-1])
    groups = own[:4] + [np.r_[own[a], own[b], own[4 + k]] for k, (a, b) in enumerate(pairs)]
    design = np.hstack(blocks)
    design = (design - design.mean(axis=0)) / design.std(axis=0)
    value = design[:, 0] + design[:, 5] - design[:, -1] + random.standard_normal(n)
    lasso = GroupLasso(design.T @ design / n, design.T @ value / n, groups)
    lambdas = lasso.largest * np.array([1.0001, 0.99, 0.3, 0.1, 0.02])
    for strength, latent in zip(lambdas, lasso.path(lambdas, 1e-11), strict=True):
        coefficients = lasso.coefficients(latent)
        residual = value - design @ coefficients
        assert coefficients.any() == (strength < lasso.largest)
        for g, group in enumerate(groups):
            columns, price = design[:, group], strength * np.sqrt(len(group))
            pull = columns @ np.linalg.lstsq(columns, residual)[0]
            added = columns @ lasso.bases[g] @ latent[lasso.starts[g, 1] : lasso.starts[g + 1, 1]]
            if added.any():
                np.testing.assert_allclose(pull, price * added / np.sqrt(np.mean(added**2)), atol=1e-7)
                assert coefficients[group].all()
            else:
                assert np.sqrt(np.mean(pull**2)) <= price + 1e-9


def test_folds_of_whole_sites_see_that_site_covariates_only_fit_chance():
    site, counts = np.repeat(np.arange(20), 40), []
    groups, free = tuple(np.arange(1, 13)[:, None]), np.arange(13) == 0
    for random in map(np.random.default_rng, range(5)):
        value = random.standard_normal(20)[site] + 0.3 * random.standard_normal(800)
        rows = np.column_stack([value, np.ones(800), random.standard_normal((20, 12))[site]])
        selectors = (Selector(free, "hierarchical", "one_se", 0, groups, sites) for sites in (None, site))
        blocks = [WhiteRows.of(rows, np.arange(800))]
        counts.append([len(select(blocks, selector).kept) for selector in selectors])
    by_row, by_site = np.median(counts, axis=0)
    assert by_site <= 2 < 7 <= by_row
