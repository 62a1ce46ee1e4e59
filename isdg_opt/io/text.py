"""Turn a text file's bytes into text."""

from __future__ import annotations

import codecs

from isdg_opt.errors import InputError

# The UTF-32 marks come first, because the little-endian one begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def decode(
    content: bytes, source: str, encoding: str | None = None, *, fallback: bool = False
) -> tuple[str, bool]:
    """The text with ``\\n`` for every line ending, and whether its encoding had to be guessed.

    A byte-order mark outranks ``encoding``. With ``fallback``, bytes that are not UTF-8 are Windows-1252.
    """
    chosen = next((name for mark, name in _MARKS if content.startswith(mark)), None) or encoding
    chosen = chosen or _wide_encoding(content)
    guessed = False
    try:
        text = content.decode(chosen or "utf-8")
    except UnicodeDecodeError as error:
        if chosen or not fallback:
            line = content[: error.start].decode(chosen or "utf-8", "replace").count("\n") + 1
            raise InputError(
                f"{source}, line {line}: the byte 0x{content[error.start]:02X} is not valid "
                f"{(chosen or 'utf-8').upper()} text. Save the file with the encoding UTF-8."
            ) from None
        text, guessed = content.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252), True
    except (LookupError, ValueError):
        raise InputError(f"Unknown encoding {encoding!r}. Give a name such as utf-8 or cp1252.") from None
    # Loggers pad their last block with zeros, and DOS programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(
            f"{source} is not a text file, or is damaged: it holds zero bytes. "
            "Check that it is the right file, and save it again as UTF-8 text."
        )
    if "\r" in text:
        # CR CR LF is what Windows makes of a CR LF that is written in text mode.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, guessed


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, known by the zero bytes in its digits and Latin letters."""
    head = content[:4096].rstrip(b"\0")
    # Whether most bytes are zero, at each of the four places in a group of four.
    a, b, c, d = (head[k::4].count(0) > len(head) / 8 for k in range(4))
    if b and c and a != d:
        return "utf-32-be" if a else "utf-32-le"
    if a == c != b == d:
        return "utf-16-be" if a else "utf-16-le"
    return None
