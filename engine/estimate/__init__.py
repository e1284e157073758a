"""Ways to choose a model's parameters and covariates."""
