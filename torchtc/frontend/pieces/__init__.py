"""Completing a large array in pieces: tiles within a memory budget, or the chunks of a dask array."""
