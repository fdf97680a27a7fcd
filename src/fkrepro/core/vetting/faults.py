"""What a check finds, and what first use makes of it."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from fkrepro.errors import FkreproError


@dataclass(frozen=True)
class Fault:
    """``message`` names the cause and the remedy. Unless ``is_certain``, results may be right."""

    message: str
    is_certain: bool = True


def refuse_or_warn(faults: Iterable[Fault]) -> None:
    """Raise the first certain fault. If there is none, warn once of each of the others."""
    distinct = list(dict.fromkeys(faults))
    for fault in distinct:
        if fault.is_certain:
            raise FkreproError(fault.message)
    for fault in distinct:
        warnings.warn(fault.message, stacklevel=3)
