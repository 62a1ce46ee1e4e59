"""MATLAB and NumPy files as named arrays, for games and recordings alike."""
