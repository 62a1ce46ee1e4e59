"""Reaction delays: how long they are, and whether a player predicts across them."""
