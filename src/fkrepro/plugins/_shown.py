"""How the built-in estimators and bases print."""

import inspect


class Shown:
    """Prints as the call that builds it. Each option is kept in an attribute of its own name."""

    def __repr__(self) -> str:
        names = inspect.signature(type(self)).parameters
        options = (f"{name}={getattr(self, name)!r}" for name in names if hasattr(self, name))
        return f"{type(self).__name__}({', '.join(options)})"
