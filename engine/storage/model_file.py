"""A model file is lines of text, none of which can run code.

STAGEWISE MODEL <format version>
<SHA-256 of the body>
<the body: a line of JSON with the parameters and the summary, and one with the report>
"""

import hashlib
import io

from pydantic_core import from_json, to_json

from engine.errors import ModelFileError
from engine.storage import model_json
from engine.storage.model_json import Contents

FORMAT_VERSION = 5
_VERSIONS = [str(version) for version in range(1, FORMAT_VERSION + 1)]
_MAGIC = b"STAGEWISE MODEL "


def write(contents: Contents) -> bytes:
    body = to_json(model_json.write(contents)), b"\n", contents.report
    return b"".join([b"%s%d\n%s\n" % (_MAGIC, FORMAT_VERSION, _checksum(*body)), *body])


def read(stored: bytes) -> Contents:
    """Line by line, since the file of a wide model is too large to copy again and again."""
    if not stored.startswith(_MAGIC):
        raise ModelFileError("This is not a Stagewise model file.")
    file = io.BytesIO(stored)
    header, checksum = file.readline(), file.readline().removesuffix(b"\n")
    version = header.removeprefix(_MAGIC).decode(errors="replace").strip()[:20]
    if version not in _VERSIONS:
        raise ModelFileError(
            f"The model file has format version {version!r}; "
            f"this release reads {', '.join(_VERSIONS)}."
        )
    if checksum != _checksum(memoryview(stored)[file.tell() :]):
        raise ModelFileError("The model file is damaged: its checksum does not match.")
    try:
        return model_json.read(int(version), from_json(file.readline()), file.read())
    except (ValueError, TypeError, LookupError, AttributeError) as error:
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
