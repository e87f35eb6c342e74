"""Reading text as people save it, and writing files that are whole or absent."""

import math
import os
import re
import uuid
from pathlib import Path

from ratestudy.errors import InputError, RatestudyError

RECORD_NAME = ".ratestudy-written"  # in each folder that we write to
# In the order of preference: the library's own choice garbles short tables, such as one with "ε".
# Latin-1 takes any bytes, so a title in another code page does not cost the user the numbers.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\ufeff"))


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def read_text(path: Path) -> str:
    """Read a text file, with plain line endings and no invisible characters."""
    from charset_normalizer import from_bytes  # a check reads no file, and need not wait for it

    matches = from_bytes(read_bytes(path), cp_isolation=_ENCODINGS, threshold=math.inf)
    text = str(min(matches, key=lambda match: _ENCODINGS.index(match.encoding)))
    if re.search("[\x01-\x08]", text):
        raise InputError(f"{path}: is not a text file")
    return re.sub("\r\n?", "\n", text.translate(_INVISIBLE))


def write_atomically(path: Path, content: bytes | str) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise write_failure(path, error) from error


def is_temporary(path: Path) -> bool:
    """Whether `write_atomically` left this behind when it was killed."""
    return bool(re.fullmatch(r"\.[0-9a-f]{32}\.partial", path.name))


def write_failure(path: Path, error: OSError) -> RatestudyError:
    return RatestudyError(
        f"{path}: cannot be written: {error.strerror}. Nothing stored so far is lost: "
        "put that right and give the same command again"
    )


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be used as a folder: {error.strerror}") from error
