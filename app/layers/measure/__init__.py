"""Layers and places to covariates. `covariates` names them, and `columns.measure` computes them."""
