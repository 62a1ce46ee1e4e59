"""From the errors of the gains to those of the cost: the nearest cost, the test and the intervals."""
