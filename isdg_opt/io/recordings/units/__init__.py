"""The units of columns, and their conversion to the game's."""
