"""Users' text as LaTeX that is pure ASCII, and needs no package."""

import unicodedata

_SYMBOLS = {character: f"\\{character}" for character in "&%$#_{}"}
_SYMBOLS |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SYMBOLS |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_SYMBOLS |= {
    "[": "{[}",
    "*": "{*}",
    "–": "--",
    "—": "---",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
}
_SYMBOLS |= {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "æ": r"\ae{}"}

_GREEK = "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi"
_MATHS = dict(zip("αβγδεζηθικλμνξ", _GREEK.split(), strict=True))
_GREEK = "pi rho varsigma sigma tau upsilon varphi chi psi omega epsilon phi"
_MATHS |= dict(zip("πρςστυφχψωϵϕ", _GREEK.split(), strict=True))
_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_MATHS |= dict(zip("ΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True))
_MATHS |= {"×": "times", "·": "cdot", "±": "pm", "≤": "le", "≥": "ge", "≈": "approx"}
_MATHS |= {"†": "dagger", "‡": "ddagger", "§": "mathsection", "¶": "mathparagraph"}
_MATHS |= {"∞": "infty", "√": "surd", "→": "to", "ℓ": "ell"}
_SYMBOLS |= {character: f"$\\{name}$" for character, name in _MATHS.items()}
# TeX has no command for a Greek letter that looks like a Latin one.
_SYMBOLS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)) | {"−": "$-$"}

_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307", "`'^~=u.", strict=True))
_ACCENTS |= dict(zip("\u0308\u030a\u030b\u030c\u0327", '"rHvc', strict=True))
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}


def as_latex(text: str) -> str:
    """Escape text for LaTeX. A character that it cannot set is written as its code, such as
    U+6EE4."""
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(character: str) -> str:
    if character in _SYMBOLS or character.isascii():
        return _SYMBOLS.get(character, character)
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and all(mark in _ACCENTS for mark in marks):
        written = _character(base)
        for mark in marks if base.isascii() else ():  # an accent cannot stand over mathematics
            written = f"\\{_ACCENTS[mark]}{{{written}}}"
        return written
    plain = unicodedata.normalize("NFKC", character)
    if plain == character:
        return f"(U+{ord(character):04X})"
    script = _SCRIPTS.get(unicodedata.decomposition(character).split()[0])
    return f"\\{script}{{{as_latex(plain)}}}" if script else as_latex(plain)
