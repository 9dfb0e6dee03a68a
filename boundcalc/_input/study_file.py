"""A study file, read into plain tables."""

import io
import re
import tomllib
from pathlib import Path
from typing import Any

from boundcalc._errors import InputError
from boundcalc._input.decoding import detect_encoding
from boundcalc._input.typed_toml import standard_toml

MAX_BYTES = 1 << 20

# The likely cause, by what the parser says followed by the line at fault. The first match wins.
_HINTS = (
    (r"^Cannot (overwrite|declare|redefine|mutate)|^Duplicate", "Each name may be given once."),
    (r"^Unescaped|^Invalid hex", "Write a backslash twice, or put the text in single quotes."),
    (r"\n[^\"']*=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands separator."),
    (r"\n[^\"']*[=,\[]\s*-?(\.\d|\d+\.(?!\d))", "A decimal point needs a digit on each side."),
    (r"\n[^\"']*=\s*(True|TRUE|False|FALSE)\b", "Write true and false in lower case."),
    (r"\n.*(\{[^}]*$|,\s*\})", "A table in braces stays on one line, with no comma at its end."),
    (r"\n[^=]*=\s*(#|$)", "The value is missing."),
    (r"\n[^=]*=\s*[^\s\"'\[{]", 'Put text and expressions in quotes, as in Y = "2*X".'),
    (r"^Expected '='", 'Each line is name = value. Put a name with spaces in quotes: "a b" = 1.'),
    (r"^Unclosed array", "Separate the items with commas, and close the list with ]."),
)


def read_study_file(path: str | Path) -> dict[str, Any]:
    """The tables of a TOML study file, as dictionaries."""
    text = _read_text(path)
    try:
        return tomllib.loads(standard_toml(text))
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    except tomllib.TOMLDecodeError as error:
        if Path(path).suffix.lower() in (".csv", ".tsv"):
            raise InputError(
                f"{path} is a table, not a study. Name it under [frame] in a study file;"
                " `boundcalc example` lists some to start from."
            ) from None
        raise InputError(f"{path}, {_explain(str(error), text)}") from None
    except ValueError:
        raise InputError(f"{path}: a whole number in it has too many digits.") from None


def _read_text(path: str | Path) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError("it is larger than 1 MB. Put data in a table that [frame] names.")
        if data.startswith((b"PK\x03\x04", b"{\\rtf")):
            raise InputError("it is a document or a workbook. Save the study as plain text.")
        text = data.decode(detect_encoding(io.BytesIO(data)).name)
    except InputError as error:
        raise InputError(f"Cannot read the study file {path}: {error}") from None
    except UnicodeError as error:
        encoding = getattr(error, "encoding", "text")
        raise InputError(
            f"Cannot read the study file {path}: it is not valid {encoding}. Save it as UTF-8."
        ) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the study file {path}: {cause}.") from None
    return re.sub(r"\r\r?\n|[\r\x85\u2028\u2029]", "\n", text)


def _explain(message: str, text: str) -> str:
    cause, _, place = message.rpartition(" (at ")
    lines = text.rstrip().split("\n")
    line_match = re.match(r"line (\d+)", place)
    number = min(int(line_match[1]), len(lines)) if line_match else len(lines)
    line = lines[number - 1].strip()[:200]
    hint = next((hint for sign, hint in _HINTS if re.search(sign, f"{cause}\n{line}")), "")
    shown = "".join(char if char.isprintable() else " " for char in line)
    return f"line {number}: {cause[:200]}. {hint}".rstrip() + f"\n    {shown}"
