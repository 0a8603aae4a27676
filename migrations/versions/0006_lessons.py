"""Recent laboratory results apart from the states that every reading rewrites."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

_REWRITTEN = {
    "streams": ("state", "sightings"),
    "stream_lessons": ("content",),
    "unit_feedback": ("state", "vigil"),
    "unit_lessons": ("content",),
}
_HAS_LZ4 = (
    "SELECT 1 FROM pg_settings WHERE name = 'default_toast_compression' AND 'lz4' = ANY(enumvals)"
)


def upgrade() -> None:
    op.create_table(
        "stream_lessons",
        sa.Column("stream", sa.BigInteger(), primary_key=True, autoincrement=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["stream"], ["streams.id"], ondelete="CASCADE"),
    )
    op.create_table(
        "unit_lessons",
        sa.Column("model", sa.Text(), primary_key=True),
        sa.Column("version", sa.Integer(), primary_key=True, autoincrement=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["model", "version"], ["versions.model", "versions.version"], ondelete="CASCADE"
        ),
    )
    # PostgreSQL's usual compression takes longer than all the rest of a step.
    connection = op.get_bind()
    if connection.dialect.name == "postgresql" and connection.scalar(sa.text(_HAS_LZ4)):
        for table, columns in _REWRITTEN.items():
            for column in columns:
                op.execute(f"ALTER TABLE {table} ALTER {column} SET COMPRESSION lz4")
