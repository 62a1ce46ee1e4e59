"""What ``identify`` found, for each condition and player, and its file."""
