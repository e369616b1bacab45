"""Recover a signal that was measured through a PDE.

The names in `__init__.pyi` are the public interface. Everything else in the package is private.
Each is imported on first use, so `paladmm --help` waits for no torch, and `load` for no Lightning.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
