"""Baselines that minimise nuclear norms."""
