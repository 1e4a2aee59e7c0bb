"""Finds out how a text file is encoded."""

import codecs
import unicodedata

SPELL_OUT = "bayesgame_spell_out"
"""The handler of encoding errors that writes ± as +/-, for a terminal that lacks it."""
_SPELT = str.maketrans({"±": "+/-", "σ": "sigma", "ε": "epsilon", "β": "beta", "²": "^2", "·": "*"})
LEGACY = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """By a byte-order mark or by zero bytes; else UTF-8 if it is valid; else LEGACY, as a guess."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > min(len(head), 400) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return LEGACY
    return "utf-8"


def to_ascii(text: str) -> str:
    return text.encode("ascii", SPELL_OUT).decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letters = unicodedata.normalize("NFKD", error.object[error.start : error.end].translate(_SPELT))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return plain.encode("ascii", "replace").decode(), error.end


codecs.register_error(SPELL_OUT, _spell_out)
