"""Turn the bytes of a text file into text."""

import codecs
import re

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SIGNATURES = {
    b"\x93NUMPY": "a NumPy file; name it .npy",
    b"MATLAB 5.0 MAT-file": "a MATLAB file; name it .mat",
    b"PK\x03\x04": "a zip archive; name a workbook .xlsx and a NumPy archive .npz, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as .xlsx or as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"\x89HDF": "an HDF5 file; save the array as .npy",
}
_CONTROL_CHARACTERS = [chr(code) for code in range(9)]
_LINE_END = re.compile(r"\r{0,3}\n|\r")


def decode(content: bytes, encoding: str | None) -> str:
    """Decode a file, trusting its byte-order mark first and then `encoding`. Lines end in a line feed."""
    for signature, description in _SIGNATURES.items():
        if content.startswith(signature):
            raise ValueError(f"this is not text but {description}")
    if encoding is not None:
        _check_encoding(encoding)
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    text = _decode(content, known) if known else _decode_ascii_superset(content)
    # Joined files carry marks in the middle, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    if any(character in text for character in _CONTROL_CHARACTERS):
        raise ValueError('the file is binary or damaged, or needs its encoding, such as encoding = "utf-16-le"')
    if "\r" in text and "\r\r" not in text:
        text = text.replace("\r\n", "\n")
    return _LINE_END.sub("\n", text) if "\r" in text else text


def _check_encoding(encoding: str) -> None:
    try:
        "0".encode(encoding)
    except (LookupError, TypeError):
        raise ValueError(f'unknown encoding {encoding!r}; use a name such as encoding = "cp1252"') from None


def _unmarked_utf16(content: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte that goes with each ASCII character."""
    if b"\0" not in content:
        return None
    even, odd = content[::2].count(0), content[1::2].count(0)
    if max(even, odd) <= len(content) // 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _decode(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = len(_LINE_END.split(content[: error.start].decode(encoding, "replace")))
        raise ValueError(f"line {line}: not valid {encoding}; the file is cut short or has another encoding") from None


def _decode_ascii_superset(content: bytes) -> str:
    """Legacy code pages agree on the digits, so the wrong one garbles only names."""
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")
