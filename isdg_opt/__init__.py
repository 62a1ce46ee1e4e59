"""Inverse linear-quadratic stochastic games: what is each player optimising, and how sure can we be?

The public interface is the names in ``__init__.pyi``. Each is imported on first use, so that the command
line starts quickly. Modules below this one are private.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
