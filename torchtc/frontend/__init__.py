"""``complete`` and ``solve``: the default method, containers and their labels, and tiles. It leans on the engine."""
