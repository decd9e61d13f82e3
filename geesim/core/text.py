"""Reading and comparing text as editors and spreadsheets save it."""

import codecs
import re
import unicodedata
from pathlib import Path

from geesim.core.errors import InputError, unknown

# Text that a spreadsheet would run, or such text behind the apostrophes that stop it.
LIKE_A_FORMULA = re.compile(r"'* *[=+@\t\r-]")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        beside = [other.name for other in path.parent.glob(f"*{path.suffix}")] if path.parent.is_dir() else []
        hint = f": {unknown('file', path.name, beside)}" if beside else "; check the path."
        raise InputError(f"{path} does not exist{hint}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, with plain line ends, and the code page if one had to be assumed.

    A byte-order mark decides. Otherwise zero bytes mean UTF-16, and what is not UTF-8 is taken as Windows-1252.
    """
    assumed = None
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) / 4:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding '{encoding}'; use a name such as 'cp1250' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"the file is not valid {encoding} at byte {error.start}; save it again as UTF-8."
            ) from None
        text, assumed = content.decode("cp1252", errors="replace"), "Windows-1252"
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), assumed


def comparable(text: object, *, case: bool = False) -> str:
    """Equal for texts that look alike, however their accents and spaces are encoded. `case` makes capitals count."""
    plain = " ".join(unicodedata.normalize("NFKC", str(text)).replace("\u200b", "").split())
    return plain if case else plain.casefold()


def number_text(value: float) -> str:
    """The shortest text that reads back as `value`, with no decimal point if it is whole."""
    return str(int(value)) if float(value).is_integer() and abs(value) < 1e16 else repr(float(value))


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"
