"""Costs from uncertain gains: the nearest cost, the Nash test and intervals."""
