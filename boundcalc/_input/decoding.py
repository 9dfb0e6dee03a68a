"""Which encoding a text file is in."""

import codecs
import re
from dataclasses import dataclass
from typing import BinaryIO

from boundcalc._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = [
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258)),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "cp850", "mac_roman"),
]
_BLOCK = 1 << 20
# What other alphabets look like in cp1252: runs of accents and signs, or a sign within a word.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{4}|[^\W\d_][ƒ†‡ˆ‰˜Ÿ¡£¤¥¦¨¬¯³¸¹¼¾¿][a-zß-ÿ]")


@dataclass(frozen=True)
class Encoding:
    name: str
    guessed: bool = False  # a code page, which a file does not declare


def detect_encoding(file: BinaryIO) -> Encoding:
    """Raises InputError, with a cause that lacks the file's name, if the file is not text."""
    file.seek(0)
    head = file.read(4096)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return Encoding(name)
    if wide := _wide_encoding(head):
        return Encoding(wide)
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head.rstrip(b"\0"))) > len(head) / 50:
        raise InputError("it is not a text file.")
    fault = _first_fault(file)
    return Encoding("utf-8") if fault is None else Encoding(_code_page(file, fault), True)


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark: digits, separators and line ends each bring a zero byte."""
    if head.count(0) <= len(head) / 20:
        return None
    names = ["utf-16-le", "utf-16-be"]
    if head[1::2].count(0) < head[::2].count(0):
        names.reverse()
    for name in ("utf-32-le", "utf-32-be", names[0]):
        try:
            text = codecs.getincrementaldecoder(name)().decode(head)
        except UnicodeError:
            continue
        if text and not re.search(r"[\x00-\x08]", text):
            return name
    return None


def _first_fault(file: BinaryIO) -> int | None:
    """The start of the first block that is not UTF-8."""
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    while True:
        start, block = file.tell(), file.read(_BLOCK)
        try:
            decoder.decode(block, final=not block)
        except UnicodeError:
            return start
        if not block:
            return None


def _code_page(file: BinaryIO, fault: int) -> str:
    file.seek(0)
    data = file.read(_BLOCK)
    if fault:
        file.seek(fault - 1024)
        data += b"\n" + file.read(_BLOCK)
    lines = [line for line in data.splitlines() if not line.isascii()]
    legacy = [line for line in lines if not _decodes(line, "utf-8")]
    sample = b"\n".join(legacy[:500])
    western = _decodes(sample, "cp1252") and not _NOT_WESTERN.search(sample.decode("cp1252"))
    as_utf8 = re.sub(r"[\0-\x7f]+", "", b"\n".join(lines).decode(errors="replace"))
    if (western and len(legacy) < len(lines)) or 2 * as_utf8.count("\ufffd") <= len(as_utf8):
        raise InputError(
            "part of it is in UTF-8 and part is not, so that one name could be read as two. "
            "Save it again as UTF-8."
        )
    if western:
        # On a few accented words, statistics pick a neighbouring code page as often as not.
        return "cp1252"
    from charset_normalizer import from_bytes

    # Chinese and Korean letters come as pairs of high bytes, which spell no tidy Cyrillic words.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    spelled = [run.decode("cp1251", errors="replace") for run in runs]
    is_alphabet = any(len(run) % 2 for run in runs) or all(
        word.isalpha() and word[1:].islower() for word in spelled
    )
    pages = [page for page in _CODE_PAGES if not (is_alphabet and page in ("gb18030", "cp949"))]
    words = b" ".join(word for word in re.split(rb"[\0-?]+", sample) if not word.isascii())
    best = from_bytes(words, cp_isolation=pages, preemptive_behaviour=False).best()
    if best is None:
        raise InputError("its encoding cannot be told. Save it again as UTF-8.")
    return best.encoding


def _decodes(data: bytes, name: str) -> bool:
    try:
        data.decode(name)
    except UnicodeError:
        return False
    return True
