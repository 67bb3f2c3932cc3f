"""A table as LaTeX that compiles without any package."""

import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

_SYMBOLS = {"≤": "le", "≥": "ge", "≈": "approx", "→": "to", "∞": "infty", "·": "cdot", "×": "times", "±": "pm"}
_SYMBOLS |= {"∂": "partial", "∇": "nabla", "‖": "Vert", "√": "surd"}
_ESCAPES = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    # After the end of a row, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
    **{sign: f"$\\{name}$" for sign, name in _SYMBOLS.items()},
    "−": "$-$",
    "–": "--",
    "—": "---",
}
#: The other capitals look like Latin ones, and have no command.
_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"
#: LaTeX reads the characters below this code, which are Latin, by itself.
_LATIN = 0x180


def tabular(
    rows: Sequence[Mapping[str, Any]],
    headings: Mapping[str, str],
    ranged: Collection[str],
    digits: int,
    caption: str | None,
) -> str:
    def cell(row: Mapping[str, Any], name: str) -> str:
        low, high = (_cell(row[f"{name}_{end}"], digits) if name in ranged else "" for end in ("min", "max"))
        return _cell(row[name], digits) + f" ({low} to {high})" * (low != high)

    aligned = "".join("l" if all(isinstance(row[name], str | None) for row in rows) else "r" for name in headings)
    lines = [
        rf"\begin{{tabular}}{{{aligned or 'l'}}}",
        r"\hline",
        " & ".join(map(escaped, headings.values())) + r" \\",
        r"\hline",
        *(" & ".join(cell(row, name) for name in headings) + r" \\" for row in rows),
        r"\hline",
        r"\end{tabular}",
    ]
    if caption is not None:
        lines = [r"\begin{table}", r"\centering", rf"\caption{{{escaped(caption)}}}", *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"


def escaped(text: str) -> str:
    return "".join(map(_character, " ".join(unicodedata.normalize("NFC", text).split())))


def _character(sign: str) -> str:
    if sign in _ESCAPES or (ord(sign) < _LATIN and sign.isprintable()):
        return _ESCAPES.get(sign, sign)
    name, (kind, _, _) = unicodedata.name(sign, ""), unicodedata.decomposition(sign).partition(" ")
    if kind in ("<super>", "<sub>"):
        return rf"\text{kind.strip('<>')}script{{{escaped(unicodedata.normalize('NFKC', sign))}}}"
    letter = name.rpartition(" ")[2].lower().replace("lamda", "lambda")
    if sign in _CAPITALS or ("α" <= sign <= "ω" and letter != "omicron"):
        return f"$\\{letter.capitalize() if sign in _CAPITALS else letter}$"
    # pdfLaTeX would stop at any other.
    return f"{{[}}U+{ord(sign):04X}]"


def _cell(value: Any, digits: int) -> str:
    if value is None:
        return "--"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return escaped(str(value))
    mantissa, _, exponent = (str(value) if isinstance(value, int) else f"{value:#.{digits}g}").partition("e")
    return f"${mantissa.rstrip('.')}" + (rf"\times 10^{{{int(exponent)}}}$" if exponent else "$")
