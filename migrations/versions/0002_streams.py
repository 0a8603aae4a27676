"""Streams, and feedback for units."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_VERSION = ["model", "version"], ["versions.model", "versions.version"]


def upgrade() -> None:
    op.create_table(
        "streams",
        sa.Column("id", _SERIAL, primary_key=True),
        sa.Column("name", sa.Text()),
        sa.Column("model", sa.Text(), nullable=False),
        sa.Column("version", sa.Integer()),
        sa.Column("alias", sa.Text()),
        sa.Column("interval_seconds", sa.Double()),
        sa.Column("max_gap_seconds", sa.Double()),
        sa.Column("tags", sa.JSON(), nullable=False),
        sa.Column("created_at", sa.DateTime(), nullable=False),
        sa.Column("created_by", sa.Text(), nullable=False),
        sa.Column("steps", sa.BigInteger(), nullable=False),
        sa.Column("last_step_at", sa.DateTime()),
        sa.Column("last_received_at", sa.DateTime()),
        sa.Column("last_version", sa.Integer()),
        sa.Column("state", sa.LargeBinary()),
        sa.ForeignKeyConstraint(*_VERSION),
        sqlite_autoincrement=True,
    )
    op.create_index("streams_by_name", "streams", ["name"], unique=True)
    op.create_table(
        "stream_steps",
        sa.Column("stream", sa.BigInteger(), sa.ForeignKey("streams.id"), primary_key=True),
        sa.Column("time", sa.BigInteger(), primary_key=True, autoincrement=False),
        sa.Column("ordinal", sa.BigInteger(), nullable=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.Column("received_at", sa.DateTime(), nullable=False),
        sa.Column("fingerprint", sa.Text(), nullable=False),
        sa.Column("mark", sa.LargeBinary()),
        sa.Column("readings", sa.LargeBinary(), nullable=False),
        sa.Column("result", sa.LargeBinary(), nullable=False),
    )
    op.create_table(
        "stream_lab_results",
        sa.Column("id", _SERIAL, primary_key=True),
        sa.Column("stream", sa.BigInteger(), sa.ForeignKey("streams.id"), nullable=False),
        sa.Column("time", sa.BigInteger(), nullable=False),
        sa.Column("output", sa.Text(), nullable=False),
        sa.Column("value", sa.Double()),
        sa.Column("idempotency_key", sa.Text(), nullable=False),
        sa.Column("received_at", sa.DateTime(), nullable=False),
        sa.Column("reported_by", sa.Text(), nullable=False),
    )
    op.create_index("stream_lab_results_by_time", "stream_lab_results", ["stream", "time"])
    op.create_index("stream_lab_results_by_age", "stream_lab_results", ["received_at"])
    op.add_column("units", sa.Column("number", sa.BigInteger()))
    op.create_table(
        "unit_feedback",
        sa.Column("model", sa.Text(), primary_key=True),
        sa.Column("version", sa.Integer(), primary_key=True, autoincrement=False),
        sa.Column("units", sa.BigInteger(), nullable=False),
        sa.Column("state", sa.LargeBinary()),
        sa.ForeignKeyConstraint(*_VERSION, ondelete="CASCADE"),
    )
