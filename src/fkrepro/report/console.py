"""Printing. This module loads nothing heavy."""

import errno
import os
import sys
import unicodedata
from typing import TextIO

_SIGNS = {
    **{"−": "-", "–": "-", "—": "-", "±": "+/-", "×": "x", "·": "*", "…": "...", "⁄": "/"},
    **{"≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "→": "->", "√": "sqrt", "∞": "inf", "‖": "||"},
    **{"∂": "d", "∇": "grad ", "∈": "in", "∑": "sum", "∫": "int", "⊤": "T", "′": "'", "ℓ": "l"},
    **{"‘": "'", "’": "'", "“": '"', "”": '"', "°": " deg", "⋯": "..."},
    **{"\u0302": "_hat", "\u0303": "_tilde", "\u0304": "_bar", "\u0307": "_dot"},
}
_SCRIPTS = {"<super>": "^", "<sub>": "_"}


def say(text: str, stream: TextIO | None = None) -> None:
    """Print in a way that cannot cost a run its results: through a closed pipe, in any encoding."""
    stream = stream or sys.stdout
    try:
        print(legible(text, encoding_of(stream)), file=stream, flush=True)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows' closed pipe
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def encoding_of(stream: TextIO) -> str:
    """An adapter to `logging` has none, and takes any text."""
    return getattr(stream, "encoding", None) or "utf-8"


def legible(text: str, encoding: str) -> str:
    """``text`` with what ``encoding`` lacks spelt out, so that Ŷ = Z̄ᵀD reads Y_hat = Z_bar^TD."""
    if _fits(text, encoding):
        return text
    return "".join(c if _fits(c, encoding) else _spelt(c, encoding) for c in text)


def script_of(character: str) -> str:
    """``^`` for a superscript, ``_`` for a subscript, and otherwise nothing."""
    return _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0], "")


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True


def _spelt(character: str, encoding: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    parts = unicodedata.normalize("NFKD", character)
    if parts != character:
        return script_of(character) + legible(parts, encoding)
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA")
    if name.startswith("GREEK"):
        return name.split()[-1].title() if "CAPITAL" in name else name.split()[-1].lower()
    return "" if unicodedata.combining(character) else ascii(character)[1:-1]
