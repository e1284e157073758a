"""Arithmetic that knows no model: vectors, threads, small blocks, sparse networks, dense algebra."""
