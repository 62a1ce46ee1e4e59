"""From a file's table to trials: its columns, its clock and its numbers."""
