"""Readings and a spec become a model with its summary; a model and newer readings become its next version."""
