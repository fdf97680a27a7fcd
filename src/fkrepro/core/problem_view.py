"""The base of our wrappers around a problem, which change some of its methods."""

from copy import copy
from dataclasses import replace

from fkrepro.core.problem import Attribute, Problem, bookkeeping_of


class View(Problem):
    """The base of classes that wrap the problem ``whole``, and override some of its methods.

    A view cannot be changed. It reads from ``whole`` every attribute that it does not set itself.
    """

    def __init__(self, whole: Problem) -> None:
        """Wrap the problem ``whole``, and mark the view as a frozen copy that needs no vetting."""
        self.whole = whole
        self._bookkeeping = replace(bookkeeping_of(whole), is_snapshot=True)

    def __getattr__(self, name: str) -> Attribute:
        """Return the attribute ``name`` of the wrapped problem."""
        if name == "whole" or name.startswith("__"):  # unpickling asks before `whole` is set
            raise AttributeError(name)
        return getattr(self.whole, name)

    def __repr__(self) -> str:
        return repr(self.whole)

    def __copy__(self) -> Problem:  # type: ignore[override]
        """Return a copy of the wrapped problem, which may be changed."""
        return copy(self.whole)
