"""The certificate checker: ball arithmetic, no solver, and no numerical code shared with the search."""
