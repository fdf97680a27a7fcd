"""How a command ends. This module loads nothing heavy."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from fkrepro.errors import FkreproError
from fkrepro.report.console import encoding_of, legible, say


@contextmanager
def exit_cleanly() -> Iterator[None]:
    """Bad input ends in one message and the status 2. FKREPRO_TRACEBACK=1 shows the traceback."""
    usual = warnings.formatwarning
    encoding = encoding_of(sys.stderr)
    warnings.formatwarning = lambda message, *_, **__: legible(f"warning: {message}\n", encoding)
    try:
        yield
    except (FkreproError, OSError, MemoryError) as error:
        if os.environ.get("FKREPRO_TRACEBACK"):
            raise
        say(f"error: {str(error) or 'Out of memory. Try a smaller run.'}", sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print("Interrupted. Earlier results are untouched.", file=sys.stderr)
        raise SystemExit(130) from None
    finally:
        warnings.formatwarning = usual
