"""Baselines that fit factors."""
