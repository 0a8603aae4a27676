"""A model file is lines of text, none of which can run code.

STAGEWISE MODEL <format version>
<SHA-256 of the body>
<the body, as that format lays it out>
"""

import hashlib
import io

from pydantic_core import from_json

from engine.errors import ModelFileError
from engine.storage import format_1, format_2, format_3, format_4
from engine.storage.contents import Contents

FORMAT_VERSION = 4
# Every format that was ever written.
_READERS = {
    "1": format_1.read_keys,
    "2": format_2.read_keys,
    "3": format_3.read_keys,
    "4": format_4.read_keys,
}
_MAGIC = b"STAGEWISE MODEL "


def write(contents: Contents) -> bytes:
    body = format_4.write(contents), b"\n", contents.report
    return b"".join([b"%s%d\n%s\n" % (_MAGIC, FORMAT_VERSION, _checksum(*body)), *body])


def read(stored: bytes) -> Contents:
    """Line by line, since the file of a wide model is too large to copy again and again."""
    if not stored.startswith(_MAGIC):
        raise ModelFileError("This is not a Stagewise model file.")
    file = io.BytesIO(stored)
    header, checksum = file.readline(), file.readline().removesuffix(b"\n")
    version = header.removeprefix(_MAGIC).decode(errors="replace").strip()[:20]
    if version not in _READERS:
        raise ModelFileError(
            f"The model file has format version {version!r}; "
            f"this release reads {', '.join(_READERS)}."
        )
    if checksum != _checksum(memoryview(stored)[file.tell() :]):
        raise ModelFileError("The model file is damaged: its checksum does not match.")
    try:
        return _READERS[version](from_json(file.readline()), file.read())
    except (ValueError, TypeError, KeyError) as error:
        raise ModelFileError("The model file's content is not a valid model.") from error


def fingerprint(stored: bytes) -> str:
    """The start of a file's checksum, which tells one model from another."""
    start = stored.index(b"\n") + 1
    return stored[start : start + 16].decode()


def _checksum(*parts: bytes | memoryview) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest().encode()
