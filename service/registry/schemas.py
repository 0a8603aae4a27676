from datetime import datetime
from typing import Annotated

from fastapi import UploadFile
from pydantic import BaseModel, Field, computed_field

from engine import Spec, Summary
from service.web.fields import (
    LARGEST_INTEGER,
    Body,
    Page,
    Paging,
    Remark,
    Slug,
    StrictVersionNumber,
)

DEFAULT_ALIAS = "production"

Tags = Annotated[list[Annotated[str, Field(min_length=1, max_length=100)]], Field(max_length=50)]


class RegisteredModel(BaseModel):
    name: str
    versions: int = Field(description="The number of its versions.")
    latest_version: int
    aliases: dict[str, int] = {}


class ModelPage(Page[RegisteredModel]):
    pass


class VersionOutline(BaseModel):
    model: str
    version: int
    aliases: list[str] = []
    description: str
    tags: list[str]
    dataset_id: str | None = Field(description="Null for an imported version.")
    dataset_hash: str | None
    format_version: int
    created_at: datetime
    created_by: str
    summary: Summary


class Version(VersionOutline):
    spec: Spec

    @computed_field(description="For each calculated tag, the raw tags that callers send for it.")  # type: ignore[prop-decorator]
    @property
    def sources(self) -> dict[str, list[str]]:
        return {name: self.spec.sources_of([name]) for name in self.spec.calculated}

    @computed_field(description="The rows of `history` that its lags and formulas can use.")  # type: ignore[prop-decorator]
    @property
    def history_rows(self) -> int:
        spec = self.spec
        return max(block.lags for block in spec.blocks) + spec.formulas.reach(spec.scored_columns)


class VersionPage(Page[VersionOutline]):
    pass


class VersionNotes(Body):
    """What can change about a version. A field that is left out stays as it is."""

    description: Remark | None = None
    tags: Tags | None = None
    mode_names: list[str] | None = Field(
        None, max_length=100, description="One for each of the summary's `modes`, in their order."
    )


class ModelFile(Body):
    file: UploadFile
    description: Annotated[Remark, Field(pattern=r"^[^\x00]*$")] = ""


class Rollback(Body):
    expected_version: Annotated[int, Field(strict=True, ge=0, le=LARGEST_INTEGER)] | None = Field(
        None, description="Move only if the alias is on this version; 0 if it is on none."
    )
    reason: Remark | None = None
    dry_run: bool = Field(
        False, description="Answer with the move and its warnings, but make none."
    )


class Promotion(Rollback):
    version: StrictVersionNumber


class StreamWarning(BaseModel):
    code: str = Field(description="`lacking_columns`: the stream has no readings of `columns`.")
    message: str
    stream: str
    columns: list[str]


class AliasMove(BaseModel):
    model: str
    alias: str
    version: int | None = Field(description="Null where the alias was removed.")
    previous_version: int | None
    is_rollback: bool
    reason: str
    moved_at: datetime
    moved_by: str
    warnings: list[StreamWarning] = Field(
        [],
        description="About the streams that follow the alias. Only the move's own answer has any.",
    )


class AliasMoveFilter(Paging):
    alias: Slug | None = None


class AliasMovePage(Page[AliasMove]):
    pass
