"""Gaussian models whose covariance is fitted to the data, and the simple tools that they must beat."""
