"""Inverse linear-quadratic stochastic games."""
