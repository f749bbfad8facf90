"""``complete`` and ``solve``: containers in and out, and tiles."""
