"""A variogram of each family, with the parameters that gstat was given; and one written from its formula."""

import numpy as np

JOINT = {"joint_range_km": 200, "km_per_day": 60}
BOTH = {"space_range_km": 200, "time_range_days": 6}
SUM = JOINT | BOTH | {"space_range_km": 100, "space_sill": 0.5, "time_sill": 0.7, "joint_sill": 3}
PARAMETERS = {
    "separable": BOTH | {"sill": 5, "space_nugget_share": 0.1, "time_nugget_share": 0.2},
    "product_sum": BOTH | {"space_sill": 1, "time_sill": 2, "k": 0.7, "space_nugget": 0, "time_nugget": 0},
    "metric": JOINT | {"joint_sill": 4, "nugget": 1},
    "sum_metric": SUM | {"space_nugget": 0.1, "time_nugget": 0.2, "nugget": 0.6},
    "simple_sum_metric": SUM | {"nugget": 0.9},
}
SHAPES = {"space": "exponential", "time": "spherical", "joint": "exponential"}


def sum_metric(first, second):
    """Noise-free, and written from the formula."""
    h = np.linalg.norm(first[:, None, :2] - second[:, :2], axis=2)
    u = np.abs(first[:, None, 2] - second[:, 2])
    spherical = np.where(u < 6, 1 - 1.5 * u / 6 + 0.5 * (u / 6) ** 3, 0)
    joint = np.exp(-np.hypot(h, 60 * u) / 200)
    return 0.5 * np.exp(-h / 100) + 0.1 * (h == 0) + 0.7 * spherical + 0.2 * (u == 0) + 3 * joint


def panel(random, sites=15, days=12):
    places = random.uniform(0, 400, (sites, 2))
    points = np.array([[*place, day] for day in range(days) for place in places])
    return points[random.random(len(points)) > 0.15]
