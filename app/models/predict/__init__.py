"""A model and targets become predictions, averages and exposures."""
