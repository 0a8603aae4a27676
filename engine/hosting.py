"""What the service needs of the engine beyond its public names, and all else that it may import.

These keep the two in step: the same limits on fields, the same matching of names, the same checks.
They are no promise to other programs.
"""

from engine.data.layout import LARGEST_READING
from engine.reporting.schemas import StageSummary
from engine.scoring.results import Extra, caution
from engine.spec.checks import check_excluded, check_spec
from engine.spec.names import Names, canonical, label, listing
from engine.spec.schema import Label, Name, Number, StageNumber
from engine.storage.model_file import FORMAT_VERSION

__all__ = [
    "FORMAT_VERSION",
    "LARGEST_READING",
    "Extra",
    "Label",
    "Name",
    "Names",
    "Number",
    "StageNumber",
    "StageSummary",
    "canonical",
    "caution",
    "check_excluded",
    "check_spec",
    "label",
    "listing",
]
