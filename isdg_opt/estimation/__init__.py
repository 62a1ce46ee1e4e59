"""From trajectories to gains and their uncertainty."""
