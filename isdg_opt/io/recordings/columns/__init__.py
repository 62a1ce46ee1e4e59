"""Which columns and rows of a table give each signal, and the numbers in them."""
