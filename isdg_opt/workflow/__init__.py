"""The entry points: identify, and its result with every way to show and save it."""
