"""Files: games, trajectory tables and results."""
