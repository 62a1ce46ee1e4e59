"""Validated, immutable descriptions of games and recordings."""
