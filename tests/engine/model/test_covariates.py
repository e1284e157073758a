"""The trend's inputs against `np.interp`."""

import numpy as np

from engine.model.covariates import LOCAL, MOST_KNOTS, OFFSET, WITHIN, Covariates, Levels, Split


def test_inputs_are_broken_lines_through_the_pieces_and_level_beyond_their_knots():
    random, rows = np.random.default_rng(0), 5000
    design = 2 * random.standard_normal((rows, 3))
    site, time = random.integers(7, size=rows), random.integers(9, size=rows)
    levels = Levels(random.normal(size=(7, 1)), site, random.normal(size=(9, 1)), time)
    offset, network = levels.offsets[site, 0], levels.network[time, 0]
    pieces = [design[:, 0], design[:, 1], design[:, 2] - offset, offset, design[:, 2] - offset - network]
    knots = [np.sort(random.normal(size=count)) for count in (1, MOST_KNOTS, 5, 2, 3)]
    heights = [random.normal(size=len(own)) for own in knots]

    def padded(lines):
        return np.array([np.pad(line, (0, MOST_KNOTS - len(line)), mode="edge") for line in lines])

    covariates = Covariates(
        split=Split(columns=np.array([2]), shares=np.zeros((2, 1))),
        column_of=np.array([0, 1, 2, 2, 2]),
        piece_of=np.array([WITHIN, WITHIN, WITHIN, OFFSET, LOCAL]),
        knots=padded(knots),
        heights=padded(heights),
    )
    weights = random.random(len(pieces))
    inputs, beyond = covariates.inputs(design, levels, weights)
    expected = [np.interp(*line) for line in zip(pieces, knots, heights, strict=True)]
    past = [piece - np.clip(piece, own[0], own[-1]) for piece, own in zip(pieces, knots, strict=True)]
    np.testing.assert_allclose(inputs.T, expected, atol=1e-10)
    np.testing.assert_allclose(beyond, weights @ np.square(past), atol=1e-10)
