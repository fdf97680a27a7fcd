"""Value function estimators for Feynman-Kac FBSDEs: a replication of arXiv 2103.14246.

The public names are those in ``__all__`` and in `fkrepro.testing`. Other modules are internal.
"""

from importlib import import_module

import lazy_loader

# The names are in __init__.pyi, and load on first use: `fkrepro --help` does not wait for NumPy.
_load_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    """Return a public name, and import its module if that is not yet done."""
    if name == "__version__":
        return import_module("importlib.metadata").version("fkrepro")
    return _load_name(name)
