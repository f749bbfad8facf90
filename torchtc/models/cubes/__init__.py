"""Spectral cubes, through the few components that their spectra are made of."""
