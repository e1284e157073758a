"""Arithmetic that knows nothing of the model: vectors, threads, small blocks, sparse networks, dense algebra."""
