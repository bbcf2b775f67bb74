"""Zernike modes in a Gaussian beam, and the power that they cost or recover. Pure functions."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
