"""One script a study. Run one as ``python -m experiments.paper``, or all with ``make results``."""
