"""Selecting and shrinking covariates. All of it works on Gram matrices of whitened data."""
