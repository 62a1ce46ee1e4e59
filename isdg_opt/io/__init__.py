"""Files: games, recordings, and what their readers share."""
