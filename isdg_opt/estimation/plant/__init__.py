"""From recordings to the plant: its parameters, the gains of unrecorded players, and their errors."""
