"""A table's clock, and signals on separate clocks."""
