"""The shape of a solution set."""
