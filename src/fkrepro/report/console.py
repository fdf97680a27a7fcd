"""Printing that works in any encoding, and through a closed pipe. It loads nothing heavy."""

import errno
import os
import sys
import unicodedata
from typing import TextIO

_ASCII_FOR_SIGN = {
    "−": "-",
    "–": "-",
    "—": "-",
    "±": "+/-",
    "×": "x",
    "·": "*",
    "…": "...",
    "⋯": "...",
    "⁄": "/",
    "†": "+",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "≈": "~",
    "→": "->",
    "√": "sqrt",
    "∞": "inf",
    "‖": "||",
    "∂": "d",
    "∇": "grad ",
    "∈": "in",
    "∑": "sum",
    "∫": "int",
    "⊤": "T",
    "′": "'",
    "ℓ": "l",
    "‘": "'",
    "’": "'",
    "“": '"',
    "”": '"',
    "°": " deg",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "_hat",
    "\N{COMBINING TILDE}": "_tilde",
    "\N{COMBINING MACRON}": "_bar",
    "\N{COMBINING DOT ABOVE}": "_dot",
}
_MARK_FOR_DECOMPOSITION = {"<super>": "^", "<sub>": "_"}


class Printable:
    """A result that `print` can show whatever the encoding of the standard output.

    On Windows, output into a pipe or a file has a legacy code page, which lacks signs such as λ.
    ``str`` spells out what the standard output lacks, and ``repr`` is always the full text.
    """

    def __str__(self) -> str:
        """Return the ``repr``, with any sign spelt out that the standard output cannot encode."""
        return legible(repr(self), encoding_of(sys.stdout))


def say(text: str, stream: TextIO | None = None) -> None:
    """Print ``text``, and do not let a closed pipe or a narrow encoding end the run."""
    stream = stream or sys.stdout
    try:
        print(legible(text, encoding_of(stream)), file=stream, flush=True)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows' closed pipe
            raise
        # The stream now goes to the null device, or Python would fail again as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def encoding_of(stream: TextIO) -> str:
    """Return the stream's encoding, or UTF-8 if it has none and so takes any text."""
    return getattr(stream, "encoding", None) or "utf-8"


def legible(text: str, encoding: str) -> str:
    """Spell out what ``encoding`` lacks in ``text``, so that Ŷ = Z̄ᵀD reads Y_hat = Z_bar^TD."""
    if _can_encode(text, encoding):
        return text
    return "".join(_legible_character(character, encoding) for character in text)


def script_of(character: str) -> str:
    """Return ``^`` for a superscript character, ``_`` for a subscript, and "" for any other."""
    # Unicode's decomposition starts with a tag for its kind, as in "<super> 0032" for ².
    kind = unicodedata.decomposition(character).partition(" ")[0]
    return _MARK_FOR_DECOMPOSITION.get(kind, "")


def _can_encode(text: str, encoding: str) -> bool:
    """Return whether ``encoding`` has every character of ``text``."""
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True


def _legible_character(character: str, encoding: str) -> str:
    """Return the character if ``encoding`` has it, and otherwise a readable spelling of it.

    For example, ± becomes +/-, ² becomes ^2 and λ becomes lambda. An accent with no spelling is
    dropped, and any other character becomes a backslash escape.
    """
    if _can_encode(character, encoding):
        return character
    if character in _ASCII_FOR_SIGN:
        return _ASCII_FOR_SIGN[character]
    # This splits a letter from its accents, and gives a superscript or subscript its full size.
    decomposed = unicodedata.normalize("NFKD", character)
    if decomposed != character:
        return script_of(character) + legible(decomposed, encoding)
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA")  # Unicode's own spelling
    if name.startswith("GREEK"):
        letter = name.split()[-1]
        return letter.title() if "CAPITAL" in name else letter.lower()
    if unicodedata.combining(character):
        return ""
    return character.encode("ascii", "backslashreplace").decode()
