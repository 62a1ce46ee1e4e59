"""Repeated runs: bootstraps and comparisons of methods."""
