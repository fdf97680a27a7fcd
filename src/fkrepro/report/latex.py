"""Turning any text into LaTeX that pdflatex compiles with no package.

A *letter* here is one visible character together with the combining marks that follow it.
"""

import re
import unicodedata
from typing import NamedTuple

from fkrepro.report.console import script_of

_LONGEST_WORD = 14
"""A longer word may break anywhere, or it would run out of a table's cell."""

_CODE_POINT_WIDTH = len("[U+0000]")

_AS_TEXT = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "&": r"\&",
    "%": r"\%",
    "$": r"\$",
    "#": r"\#",
    "_": r"\_",
    "{": r"\{",
    "}": r"\}",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{HYPHEN}": "-",
    "\N{NON-BREAKING HYPHEN}": "-",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
    "ß": r"\ss{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "œ": r"\oe{}",
    "Œ": r"\OE{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "ı": r"\i{}",
    "ȷ": r"\j{}",
    "§": r"\S{}",
    "¶": r"\P{}",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "…": r"\ldots{}",
    "£": r"\pounds{}",
    "©": r"\copyright{}",
}
"""How LaTeX's text mode spells a character that it would otherwise act on or reject."""

# Each word is a sign, followed by the name of its command.
_SIGNS = """
    ±pm ∓mp ×times ÷div ·cdot ⋅cdot ∘circ •bullet ∗ast ≤leq ≥geq ≠neq ≈approx ≃simeq ∼sim ≡equiv
    ∝propto ≪ll ≫gg ∞infty ∂partial ∇nabla ∑sum ∏prod ∫int √surd ∈in ∉notin ⊂subset ∪cup ∩cap
    →rightarrow ←leftarrow ↔leftrightarrow ⇒Rightarrow ↦mapsto ↑uparrow ↓downarrow ⊤top ⊥perp
    ⊗otimes ⊕oplus ‖Vert ⟨langle ⟩rangle ∀forall ∃exists ∅emptyset ¬neg ℓell ∆Delta ★star
    αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa
    λlambda μmu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega
    ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega
"""
# LaTeX has no commands for the Greek letters that look like Latin ones.
_LATIN_FOR_GREEK = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))

_AS_MATH = {
    **{word[0]: f"\\{word[1:]}" for word in _SIGNS.split()},
    **{greek: rf"\mathrm{{{latin}}}" for greek, latin in _LATIN_FOR_GREEK.items()},
    "\N{MINUS SIGN}": "-",
    "\N{FRACTION SLASH}": "/",
    "′": "{}'",
    "°": r"{}^\circ",
    "½": r"\frac{1}{2}",
    "⅓": r"\frac{1}{3}",
    "¼": r"\frac{1}{4}",
    "¾": r"\frac{3}{4}",
}
"""How LaTeX's math mode spells a character."""


class _Accent(NamedTuple):
    """The commands that put an accent on a letter, in text and, if there is one, in math mode."""

    text: str
    math: str | None


_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": _Accent("`", "grave"),
    "\N{COMBINING ACUTE ACCENT}": _Accent("'", "acute"),
    "\N{COMBINING CIRCUMFLEX ACCENT}": _Accent("^", "hat"),
    "\N{COMBINING TILDE}": _Accent("~", "tilde"),
    "\N{COMBINING MACRON}": _Accent("=", "bar"),
    "\N{COMBINING OVERLINE}": _Accent("=", "bar"),
    "\N{COMBINING BREVE}": _Accent("u", "breve"),
    "\N{COMBINING DOT ABOVE}": _Accent(".", "dot"),
    "\N{COMBINING DIAERESIS}": _Accent('"', "ddot"),
    "\N{COMBINING RING ABOVE}": _Accent("r", "mathring"),
    "\N{COMBINING DOUBLE ACUTE ACCENT}": _Accent("H", "ddot"),
    "\N{COMBINING CARON}": _Accent("v", "check"),
    "\N{COMBINING DOT BELOW}": _Accent("d", None),
    "\N{COMBINING CEDILLA}": _Accent("c", None),
}

_WITHOUT_PACKAGE = {
    r"\mathbb": r"\mathbf",
    r"\boldsymbol": r"\mathbf",
    r"\mathbfit": r"\mathbf",
    r"\operatorname": r"\mathrm",
    r"\mathfrak": r"\mathrm",
    r"\mathregular": r"\mathrm",
    r"\mathdefault": r"\mathrm",
    r"\text": r"\mbox",
    r"\mathscr": r"\mathcal",
    r"\dfrac": r"\frac",
    r"\overset": r"\stackrel",
}
"""Commands that matplotlib has and LaTeX takes from a package, and the nearest that needs none."""

_COMMAND = re.compile(r"\\[a-zA-Z]+")
_UNESCAPED_DOLLAR = re.compile(r"(?<!\\)\$")


def latex_text(text: str) -> str:
    r"""Return ``text`` on one line, with nothing that LaTeX would act on or reject.

    Greek letters, accents and mathematical signs are typeset. A character that LaTeX's own
    fonts lack, as in Chinese or Cyrillic, is shown by its code point.

    Example:
        >>> print(latex_text("Σ-point, 5%"))
        $\Sigma$-point, 5\%
    """
    return " ".join(_word_in_text_mode(word) for word in text.split())


def latex_label(label: str) -> str:
    """Return a label as LaTeX. If it has a ``math`` form, its formulas between $ signs are kept.

    A `Label` has that form as an attribute, and a plain string does not. Without it, or if its $
    signs do not pair up, the label is escaped as plain text.
    """
    parts = _UNESCAPED_DOLLAR.split(getattr(label, "math", None) or "")
    dollar_count = len(parts) - 1
    has_closed_formulas = dollar_count > 0 and dollar_count % 2 == 0
    if not has_closed_formulas:
        return latex_text(label)
    pieces = []
    for position, part in enumerate(parts):
        is_formula = position % 2 == 1
        if is_formula:
            pieces.append(f"${_fallback_definitions(part)}{latex_math(part)}$")
        else:
            words = part.replace(r"\$", "$").split(" ")  # this keeps the space beside a formula
            pieces.append(" ".join(map(latex_text, words)))
    return "".join(pieces)


def latex_math(formula: str) -> str:
    """Return a LaTeX formula on one line, with no Unicode and no command that needs a package."""
    letters = _letters(" ".join(formula.split()))
    spelt = "".join(letter if letter.isascii() else _in_math_mode(letter) for letter in letters)
    spelt = _COMMAND.sub(lambda match: _WITHOUT_PACKAGE.get(match[0], match[0]), spelt)
    return re.sub(r"(?<!\\)([%#])", r"\\\1", spelt)  # LaTeX would act on a bare % or #


def _fallback_definitions(formula: str) -> str:
    r"""Return a ``\providecommand`` for each sign in ``formula`` that plain LaTeX may not know.

    A sign is a command that stands for one character, such as a Greek letter or an arrow. The
    formula was written for matplotlib, which knows signs that LaTeX has only in packages. Each
    definition takes effect only if the document lacks that command.
    """
    from matplotlib.mathtext import get_unicode_index  # slow to import, and seldom needed

    definitions = []
    for command in dict.fromkeys(_COMMAND.findall(formula)):
        try:
            sign = chr(get_unicode_index(command))
        except ValueError:  # it is no sign, but a font or a fraction
            continue
        is_standard_latex = command in _AS_MATH.values()
        is_accent = unicodedata.combining(sign)
        if not is_standard_latex and not is_accent:
            definitions.append(rf"\providecommand{{{command}}}{{{_in_math_mode(sign)}}}")
    return "".join(definitions)


def _letters(text: str) -> list[str]:
    """Split ``text`` into visible characters, each with the combining marks that follow it."""
    letters: list[str] = []
    for character in unicodedata.normalize("NFC", text):
        category = unicodedata.category(character)
        is_mark = category.startswith("M")
        is_invisible = category in ("Cc", "Cf")  # control and format characters
        if is_mark and letters:
            letters[-1] += character
        elif not is_invisible:
            letters.append(character)
    return letters


def _word_in_text_mode(word: str) -> str:
    """Spell one word for LaTeX's text mode. A long word may break after any letter."""
    spelt = [_in_text_mode(letter) for letter in _letters(word)]
    # A letter that the fonts lack is printed as its code point, such as [U+4E2D].
    width = sum(_CODE_POINT_WIDTH if "U+" in letter else 1 for letter in spelt)
    joint = r"\allowbreak{}" if width > _LONGEST_WORD else ""
    return joint.join(spelt)


def _in_text_mode(letter: str) -> str:
    """Spell one character with its accents for LaTeX's text mode, or give its code point."""
    base, accents = _base_and_accents(letter)
    text_mode_has_base = base.isascii() or base in _AS_TEXT
    if text_mode_has_base and letter not in _AS_MATH:
        spelt = _AS_TEXT.get(base, base)
        for accent in accents:
            spelt = f"\\{accent.text}{{{spelt}}}"
        return spelt
    needs_math_mode = letter in _AS_MATH or base in _AS_MATH or script_of(base)
    if needs_math_mode:
        return f"${_in_math_mode(letter).rstrip()}$"
    simpler = unicodedata.normalize("NFKC", base)  # as "fi" is for the ligature
    if simpler != base:
        return "".join(map(_in_text_mode, _letters(simpler)))
    # A bare [ at the start of a table's row would be read as an option of the line break before it.
    return f"{{[}}U+{ord(letter[0]):04X}]"


def _in_math_mode(letter: str) -> str:
    """Spell one character with its accents for LaTeX's math mode.

    A command ends in a space, so that it does not run into the next letter.
    """
    if letter in _AS_MATH:
        return f"{_AS_MATH[letter]} "
    base, accents = _base_and_accents(letter)
    if script := script_of(base):  # "^" for a superscript, and "_" for a subscript
        full_size = unicodedata.normalize("NFKC", base)
        content = "".join(map(_in_math_mode, full_size))
        return "{}" + script + "{" + content + "}"  # as {}^{2} is for ²
    is_latin_or_digit = base.isascii() and base.isalnum()
    if base not in _AS_MATH and not is_latin_or_digit:
        return rf"\mbox{{{_in_text_mode(letter)}}}"
    spelt = _AS_MATH.get(base, base)
    for accent in accents:
        if accent.math:
            spelt = f"\\{accent.math}{{{spelt}}}"
    # If LaTeX lacks all of the letter's accents, `spelt` may be a bare command and need its space.
    has_marks = len(unicodedata.normalize("NFD", letter)) > 1
    return f"{spelt} " if has_marks else spelt


def _base_and_accents(letter: str) -> tuple[str, list[_Accent]]:
    """Split a letter such as é into its bare character and those accents that LaTeX has."""
    base, *marks = list(unicodedata.normalize("NFD", letter))
    return base, [_ACCENTS[mark] for mark in marks if mark in _ACCENTS]
