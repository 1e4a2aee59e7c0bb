"""Finds out how a text file is encoded, and writes text for a display that has only ASCII."""

import codecs
import unicodedata

LEGACY = "cp1252"
"""The code page that is guessed for a file which is not Unicode."""

SPELL_OUT = "bayesgame_spell_out"
"""The handler of encoding errors that writes ± as +/-, for a terminal that lacks it."""

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INSPECTED_BYTES = 400  # A few lines show the zero bytes of UTF-16.
_ASCII_SPELLINGS = str.maketrans(
    {"±": "+/-", "σ": "sigma", "ε": "epsilon", "β": "beta", "²": "^2", "·": "*"}
)


def detect_encoding(head: bytes) -> str:
    """Return the encoding of a file that begins with these bytes. LEGACY is only a guess."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding

    # In UTF-16, every second byte of Latin text is zero. Half as many are taken as proof.
    inspected = head[:_INSPECTED_BYTES]
    even_zeros = inspected[0::2].count(0)
    odd_zeros = inspected[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(inspected) // 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"

    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)  # It may end within a character.
    except UnicodeDecodeError:
        return LEGACY
    return "utf-8"


def to_ascii(text: str) -> str:
    """Return the text with its symbols spelled out, and its letters without accents."""
    return text.encode("ascii", SPELL_OUT).decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Return ASCII for the characters that could not be encoded, and the place to go on from."""
    assert isinstance(error, UnicodeEncodeError)
    spelled = error.object[error.start : error.end].translate(_ASCII_SPELLINGS)
    decomposed = unicodedata.normalize("NFKD", spelled)
    unaccented = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    return unaccented.encode("ascii", "replace").decode(), error.end


codecs.register_error(SPELL_OUT, _spell_out)
