"""What a model does to its data before a solver sees it: units, noise level, rings, positions and seasons."""
