"""Orderings and searches, and every policy that says which readings a point is conditioned on."""
