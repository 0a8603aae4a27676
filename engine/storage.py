"""The stored form of a model: four lines of text, none of which can run code.

STAGEWISE MODEL <format version>
<SHA-256 of the two lines below>
<the parameters, as JSON; arrays are little-endian and in base64>
<the report, as JSON>
"""

import hashlib
from dataclasses import dataclass

from pydantic import TypeAdapter

from engine.errors import ModelFileError
from engine.reporting.schemas import Summary
from engine.spec import Spec
from engine.stage import Stage

FORMAT_VERSION = 1
_MAGIC = b"STAGEWISE MODEL "


@dataclass(frozen=True)
class Parameters:
    """Its field names, and those of all that it holds, are part of the file format."""

    spec: Spec
    summary: Summary
    dataset_hash: str | None
    grades: tuple[str, ...]
    stages: tuple[Stage, ...]
    pooled_stages: tuple[Stage, ...]  # for unknown grades; empty without a grade column


_PARAMETERS = TypeAdapter(Parameters)


def write(parameters: Parameters, report: bytes) -> bytes:
    body = _PARAMETERS.dump_json(parameters) + b"\n" + report
    return b"%s%d\n%s\n%s" % (_MAGIC, FORMAT_VERSION, _checksum(body), body)


def read(stored: bytes) -> tuple[Parameters, bytes]:
    if not stored.startswith(_MAGIC):
        raise ModelFileError("This is not a Stagewise model file.")
    header, checksum, body = [*stored.split(b"\n", 2), b"", b""][:3]
    version = header.removeprefix(_MAGIC).decode(errors="replace").strip()[:20]
    if version != str(FORMAT_VERSION):
        raise ModelFileError(
            f"The model file has format version {version!r}; this release reads {FORMAT_VERSION}."
        )
    if checksum != _checksum(body):
        raise ModelFileError("The model file is damaged: its checksum does not match.")
    parameters, _, report = body.partition(b"\n")
    try:
        return _PARAMETERS.validate_json(parameters), report
    except (ValueError, TypeError, KeyError) as error:
        raise ModelFileError("The model file's content is not a valid model.") from error


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()
