"""Many runs: example games, and comparisons of methods."""
