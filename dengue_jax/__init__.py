"""Differentiable dengue models in JAX.

`__init__.pyi` lists what is public. Names load on first use, so that reading a file or asking for
`--help` does not wait for JAX.
"""

import os
import sys
from importlib.metadata import version

import lazy_loader

__version__ = version("dengue-jax")

# float64 must be on before the caller makes an array, whichever package they import first.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
