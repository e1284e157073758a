"""Draws of the space-time field at the readings and at targets, before any conditioning on data."""
