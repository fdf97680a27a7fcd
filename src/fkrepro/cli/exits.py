"""How a command ends. This module loads nothing heavy."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from fkrepro.errors import FkreproError


@contextmanager
def exit_cleanly() -> Iterator[None]:
    """Bad input ends in one message and the status 2. FKREPRO_TRACEBACK=1 shows the traceback."""
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        yield
    except (FkreproError, OSError, MemoryError) as error:
        if os.environ.get("FKREPRO_TRACEBACK"):
            raise
        print(f"error: {str(error) or 'Out of memory. Try a smaller run.'}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print("Interrupted. Earlier results are untouched.", file=sys.stderr)
        raise SystemExit(130) from None
    finally:
        warnings.formatwarning = usual
