"""Any text as LaTeX that pdflatex compiles with no package."""

import re
import unicodedata
from contextlib import suppress

from fkrepro.report.console import script_of

_LONGEST_WORD = 14  # longer ones may break anywhere, or they would run out of a table's cell

_TEXT = {
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"},
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"–": "--", "—": "---", "‐": "-", "‑": "-", "‘": "`", "’": "'", "“": "``", "”": "''"},
    **{
        character: f"\\{name}{{}}"
        for character, name in zip(
            "ßæÆœŒøØłŁıȷ§¶†‡…£©",
            "ss ae AE oe OE o O l L i j S P dag ddag ldots pounds copyright".split(),  # noqa: SIM905
            strict=True,
        )
    },
}
_SYMBOLS = """
    ±pm ∓mp ×times ÷div ·cdot ⋅cdot ∘circ •bullet ∗ast ≤leq ≥geq ≠neq ≈approx ≃simeq ∼sim ≡equiv
    ∝propto ≪ll ≫gg ∞infty ∂partial ∇nabla ∑sum ∏prod ∫int √surd ∈in ∉notin ⊂subset ∪cup ∩cap
    →rightarrow ←leftarrow ↔leftrightarrow ⇒Rightarrow ↦mapsto ↑uparrow ↓downarrow ⊤top ⊥perp
    ⊗otimes ⊕oplus ‖Vert ⟨langle ⟩rangle ∀forall ∃exists ∅emptyset ¬neg ℓell ∆Delta ★star
    αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa
    λlambda μmu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega
    ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega
"""
_MATH = {
    **{symbol[0]: f"\\{symbol[1:]}" for symbol in _SYMBOLS.split()},
    **{
        greek: rf"\mathrm{{{latin}}}"
        for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)
    },
    **{"−": "-", "⁄": "/", "′": "{}'", "°": r"{}^\circ"},
    **{"½": r"\frac{1}{2}", "⅓": r"\frac{1}{3}", "¼": r"\frac{1}{4}", "¾": r"\frac{3}{4}"},
}
# Each combining mark, as an accent of text and of mathematics.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", "ddot"),
    "\u030c": ("v", "check"),
    "\u0323": ("d", ""),
    "\u0327": ("c", ""),
}
# Commands that matplotlib has and LaTeX takes from a package, and the nearest that needs none.
_WITHOUT_PACKAGE = {
    **dict.fromkeys(["mathbb", "boldsymbol", "mathbfit"], "mathbf"),
    **dict.fromkeys(["operatorname", "mathfrak", "mathregular", "mathdefault"], "mathrm"),
    **{"text": "mbox", "mathscr": "mathcal", "dfrac": "frac", "overset": "stackrel"},
}


def latex_text(text: str) -> str:
    r"""``text`` on one line, with nothing that LaTeX would act on or reject.

    Greek letters, accents and mathematical signs are typeset. A character that LaTeX's own
    fonts lack, as in Chinese or Cyrillic, is shown by its code point.

    Example:
        >>> print(latex_text("Σ-point, 5%"))
        $\Sigma$-point, 5\%
    """
    words = ([_in_text(letter) for letter in _letters(word)] for word in text.split())
    return " ".join((r"\allowbreak{}" if _is_long(word) else "").join(word) for word in words)


def latex_label(label: str) -> str:
    """A label as text or, if it has a ``math`` form, with what stands between $ signs typeset."""
    parts = re.split(r"(?<!\\)\$", getattr(label, "math", None) or "")
    if len(parts) < 3 or len(parts) % 2 == 0:
        return latex_text(label)
    return "".join(
        f"${_definitions(part)}{latex_math(part)}$"
        if position % 2
        else " ".join(map(latex_text, part.replace(r"\$", "$").split(" ")))
        for position, part in enumerate(parts)
    )


def latex_math(formula: str) -> str:
    """A formula that is LaTeX already, with any Unicode in it spelt as commands."""
    letters = _letters(" ".join(formula.split()))
    spelt = "".join(letter if letter.isascii() else _in_math(letter) for letter in letters)
    spelt = re.sub(r"\\([a-zA-Z]+)", lambda m: f"\\{_WITHOUT_PACKAGE.get(m[1], m[1])}", spelt)
    return re.sub(r"(?<!\\)([%#])", r"\\\1", spelt)


def _definitions(formula: str) -> str:
    """Stand-ins for matplotlib's rarer signs. LaTeX uses one only if it lacks the sign."""
    from matplotlib.mathtext import get_unicode_index  # slow to import, and seldom needed

    definitions = []
    for command in dict.fromkeys(re.findall(r"\\[a-zA-Z]+", formula)):
        with suppress(ValueError):  # it is no sign, but a font or a fraction
            sign = chr(get_unicode_index(command))
            if command not in _MATH.values() and not unicodedata.combining(sign):
                definitions.append(rf"\providecommand{{{command}}}{{{_in_math(sign)}}}")
    return "".join(definitions)


def _letters(text: str) -> list[str]:
    """Each visible character, with the combining marks that follow it."""
    letters: list[str] = []
    for character in unicodedata.normalize("NFC", text):
        category = unicodedata.category(character)
        if category.startswith("M") and letters:
            letters[-1] += character
        elif category not in ("Cc", "Cf"):
            letters.append(character)
    return letters


def _is_long(word: list[str]) -> bool:
    return sum(8 if "U+" in letter else 1 for letter in word) > _LONGEST_WORD


def _in_text(letter: str) -> str:
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() or base in _TEXT:
        if letter not in _MATH:
            spelt = _TEXT.get(base, base)
            for mark in (mark for mark in marks if mark in _ACCENTS):
                spelt = f"\\{_ACCENTS[mark][0]}{{{spelt}}}"
            return spelt
    elif base not in _MATH and not script_of(base):
        plain = unicodedata.normalize("NFKC", base)
        return _code_point(letter) if plain == base else "".join(map(_in_text, _letters(plain)))
    return f"${_in_math(letter).rstrip()}$"


def _in_math(letter: str) -> str:
    if letter in _MATH:
        return f"{_MATH[letter]} "
    base, *marks = list(unicodedata.normalize("NFD", letter))
    plain = unicodedata.normalize("NFKC", base)
    if script := script_of(base):
        return f"{{}}{script}{{{''.join(map(_in_math, plain))}}}"
    if base not in _MATH and not (base.isascii() and base.isalnum()):
        return rf"\mbox{{{_in_text(letter)}}}"
    spelt = _MATH.get(base, base)
    for accent in filter(None, (_ACCENTS[mark][1] for mark in marks if mark in _ACCENTS)):
        spelt = f"\\{accent}{{{spelt}}}"
    return f"{spelt} " if marks else spelt


def _code_point(letter: str) -> str:
    return f"{{[}}U+{ord(letter[0]):04X}]"
