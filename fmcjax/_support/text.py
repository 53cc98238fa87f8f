"""Text that a stream can show, whatever its encoding."""

import unicodedata

_SIGNS = {"−": "-", "–": "-", "±": "+-", "→": "->", "≤": "<=", "≥": ">=", "≈": "~", "×": "x", "∞": "inf", "²": "^2"}


def printable(text: str, stream: object) -> str:
    """A stream in memory has no encoding, and a program without a console has no stream."""
    return encodable(text, getattr(stream, "encoding", None) or "utf-8")


def encodable(text: str, encoding: str) -> str:
    """The text with whatever the encoding lacks spelled in ASCII, such as Phi for Φ."""
    return "".join(sign if sign.encode(encoding, "ignore").decode(encoding) else _spelled(sign) for sign in text)


def _spelled(sign: str) -> str:
    name = unicodedata.name(sign, "").split()
    if name[:1] == ["GREEK"]:
        return name[-1].capitalize() if sign.isupper() else name[-1].lower()
    return _SIGNS.get(sign) or unicodedata.normalize("NFKD", sign).encode("ascii", "ignore").decode() or "?"
