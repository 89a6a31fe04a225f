"""Plain text as LaTeX. Only letters, digits and harmless signs pass as they are, so no text is a command."""

import re
import unicodedata

from kermack.model.expressions.latex import GREEK


def _pairs(letters: str, commands: str, form: str) -> dict[str, str]:
    return {x: form % command for x, command in zip(letters, commands.split(), strict=True)}


_CHARACTERS = {
    **{x: f"\\{x}" for x in "#$%&_{}"},
    # After \\ or \item, these would start an option.
    **{x: f"{{{x}}}" for x in "[]*"},
    **_pairs("\\^~<>|\"`", "backslash asciicircum asciitilde less greater bar quotedbl "
             "asciigrave", r"\text%s{}"),
    **_pairs("–—‘’“”¡¿°", "endash emdash quoteleft quoteright quotedblleft quotedblright exclamdown "
             "questiondown degree", r"\text%s{}"),
    **_pairs("ßæÆœŒøØłŁđĐðÐþÞŋŊı§£«»…", "ss ae AE oe OE o O l L dj DJ dh DH th TH ng NG i S "
             "pounds guillemotleft guillemotright ldots", r"\%s{}"),
    **_pairs("±×·÷≤≥≠≈∞→←↔∈∑∂ς", "pm times cdot div leq geq neq approx infty to gets leftrightarrow in Sigma "
             "partial varsigma", r"\ensuremath{\%s}"),
    **{letter: rf"\ensuremath{{\{name}}}" for name, letter in GREEK.items()},
    **_pairs("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧο‐‑⁄", "A B E Z H I K M N O P T Y X o - - /", "%s"),
    **_pairs("₀₁₂₃₄₅₆₇₈₉", "0 1 2 3 4 5 6 7 8 9", r"\textsubscript{%s}"),
    **_pairs("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0 1 2 3 4 5 6 7 8 9 -", r"\textsuperscript{%s}"),
    "−": r"\ensuremath{-}",
}  # fmt: skip
_ACCENTS = _pairs(
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0328",
    "` ' ^ ~ = u . \" r H v d c k",
    "\\%s",
)
#: A longer word may break anywhere.
_LONGEST_WORD = 16
_NOTATION = re.compile(r"(?<![\w.])(?:R([012])\b|(-?\d+(?:\.\d+)?e[+-]\d+|-\d+(?:\.\d+)?))|(->|<=|>=)")


def _character(character: str) -> str:
    if character in _CHARACTERS:
        return _CHARACTERS[character]
    if " " <= character <= "~":
        return character
    plain = unicodedata.normalize("NFKD", character)
    base, marks = plain[0], plain[1:]
    if marks and base.isalpha() and all(x in _ACCENTS for x in marks):
        text = _character(base)
        if r"\unicodeletter" not in text:
            if text.startswith(r"\ensuremath") and marks == "\u0301":
                return rf"\ensuremath{{\acute{{{text}}}}}"
            for mark in sorted(marks, key=unicodedata.combining, reverse=True):  # those above come first
                text = f"{_ACCENTS[mark]}{{{text}}}"
            return text
    elif plain != character and all(x in _CHARACTERS or x.isascii() for x in plain):
        return "".join(map(_character, plain))
    return rf"\unicodeletter{{{ord(character):04X}}}{{{character if character.isprintable() else ''}}}"


def clipped(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def escape(text: str) -> str:
    """A character that the standard fonts lack is shown by its code point."""

    def word(found: re.Match[str]) -> str:
        letters = [_character(x) for x in found[0]]
        long = len(letters) > _LONGEST_WORD or any(r"\unicodeletter" in x for x in letters)
        return re.sub(r"([-,'])(?=\1)", r"\1{}", (r"\allowbreak{}" if long else "").join(letters))

    return re.sub(r"\S+", word, re.sub(r"\s+", " ", unicodedata.normalize("NFC", text)))


def number(text: str) -> str:
    """A printed number, such as 1,200 or 1e-07, for use in a formula."""
    digits, _, exponent = text.replace(",", "{,}").partition("e")
    return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits


def prose(text: str) -> str:
    """One of Kermack's own sentences, in which R0, arrows and signed numbers are set as mathematics."""
    parts, done = [], 0
    for found in _NOTATION.finditer(text):
        sign = {"->": r"\to", "<=": r"\leq", ">=": r"\geq"}.get(found[3])
        math = sign or (f"R_{found[1]}" if found[1] else number(found[2]))
        parts += [escape(text[done : found.start()]), f"${math}$"]
        done = found.end()
    return "".join([*parts, escape(text[done:])]).replace("$$", "${}$")


def code(text: str) -> str:
    return rf"\texttt{{{escape(text)}}}"
