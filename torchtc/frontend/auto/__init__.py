"""The default method: it finds the smooth axes, and blends models on held-out entries."""
