"""From costs to gains and trajectories."""
