"""A result in plain words. Each sentence is made here once, for the terminal and the page alike."""
