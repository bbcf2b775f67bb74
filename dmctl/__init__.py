"""A deformable-mirror controller for laser microscopes.

The public names are those in each package's `__init__.pyi`. They load on first use.
"""

from pathlib import Path as _Path

import lazy_loader

# In a checkout, drivers/, calibration/ and sim/ lie beside this package instead of inside it.
if not _Path(__path__[0], "drivers").is_dir():
    __path__.append(str(_Path(__path__[0]).parent))

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
