"""Compiled inner loops. They take bare arrays and know nothing of models."""

import lazy_loader

# Each is imported when it is first called on, so that a model and a filter in NumPy need no Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
