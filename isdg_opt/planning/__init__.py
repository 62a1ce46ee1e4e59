"""What to do next: which experiment to run, and what the players would do in it."""
