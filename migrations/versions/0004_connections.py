"""Connections, the log of alarms' starts and ends, and what streams have been sent."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

_SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.add_column("streams", sa.Column("name_template", sa.Text()))
    op.add_column("streams", sa.Column("sightings", sa.LargeBinary()))
    op.add_column("alarms", sa.Column("is_withheld", sa.Boolean()))
    op.create_index("alarms_withheld", "alarms", ["is_withheld"])
    op.create_table(
        "alarm_events",
        sa.Column("id", _SERIAL, primary_key=True),
        sa.Column("number", sa.BigInteger()),
        sa.Column("alarm", sa.Text(), nullable=False),
        sa.Column("stream", sa.Text()),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("recorded_at", sa.DateTime(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
    )
    op.create_index("alarm_events_by_number", "alarm_events", ["number"], unique=True)
    op.create_index("alarm_events_by_age", "alarm_events", ["recorded_at"])
    last = op.create_table(
        "last_alarm_event",
        sa.Column("id", sa.Integer(), primary_key=True, autoincrement=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
    )
    op.bulk_insert(last, [{"id": 1, "number": 0}])
    op.create_table(
        "connections",
        sa.Column("id", sa.Text(), primary_key=True),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("settings", sa.JSON(), nullable=False),
        sa.Column("is_enabled", sa.Boolean(), nullable=False),
        sa.Column("edition", sa.Integer(), nullable=False),
        sa.Column("changed_at", sa.DateTime(), nullable=False),
        sa.Column("changed_by", sa.Text(), nullable=False),
        sa.Column("lease", sa.Text()),
        sa.Column("holder", sa.Text()),
        sa.Column("beat_at", sa.DateTime()),
        sa.Column("memory", sa.JSON(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("since", sa.DateTime(), nullable=False),
        sa.Column("error", sa.Text()),
        sa.Column("warnings", sa.JSON(), nullable=False),
        sa.Column("received", sa.BigInteger(), nullable=False),
        sa.Column("sent", sa.BigInteger(), nullable=False),
    )
    op.create_index("connections_by_name", "connections", ["name"], unique=True)
