"""Bayesian inference for the dynamic nearest-neighbor Gaussian process of Datta et al. (2016)."""
