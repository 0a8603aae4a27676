"""Alarms, and what streams and versions keep for them."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    for column in (
        sa.Column("on_delay_steps", sa.Integer()),
        sa.Column("off_delay_steps", sa.Integer()),
        sa.Column("silence_seconds", sa.Double()),
        sa.Column("heard_at", sa.DateTime()),
        sa.Column("step_seconds", sa.Double()),
        sa.Column("is_silent", sa.Boolean(), nullable=False, server_default=sa.false()),
        sa.Column("last_status", sa.Text()),
        sa.Column("movement", sa.JSON()),
    ):
        op.add_column("streams", column)
    op.add_column("unit_feedback", sa.Column("vigil", sa.LargeBinary()))
    op.create_table(
        "alarms",
        sa.Column("id", sa.Text(), primary_key=True),
        sa.Column("of_stream", sa.BigInteger(), sa.ForeignKey("streams.id", ondelete="CASCADE")),
        sa.Column("of_unit", sa.BigInteger(), sa.ForeignKey("units.id", ondelete="CASCADE")),
        sa.Column("stream", sa.Text()),
        sa.Column("unit_id", sa.Text()),
        sa.Column("model", sa.Text(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("block", sa.Text()),
        sa.Column("columns", sa.JSON(), nullable=False),
        sa.Column("started_at", sa.DateTime(), nullable=False),
        sa.Column("since", sa.DateTime(), nullable=False),
        sa.Column("ended_at", sa.DateTime()),
        sa.Column("spells", sa.Integer(), nullable=False),
        sa.Column("peak", sa.Double(), nullable=False),
        sa.Column("peak_at", sa.DateTime(), nullable=False),
        sa.Column("diagnosis", sa.JSON()),
        sa.Column("raised_at", sa.DateTime(), nullable=False),
        sa.Column("acknowledged_at", sa.DateTime()),
        sa.Column("acknowledged_by", sa.Text()),
        sa.Column("shelved_until", sa.DateTime()),
        sa.Column("accepted_at", sa.DateTime()),
        sa.Column("accepted_shift", sa.JSON()),
    )
    op.create_index("alarms_of_stream", "alarms", ["of_stream", "ended_at"])
    op.create_index("alarms_of_unit", "alarms", ["of_unit"])
    op.create_index("alarms_by_age", "alarms", ["raised_at"])
    op.create_table(
        "alarm_actions",
        sa.Column("id", _SERIAL, primary_key=True),
        sa.Column(
            "alarm", sa.Text(), sa.ForeignKey("alarms.id", ondelete="CASCADE"), nullable=False
        ),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("done_at", sa.DateTime(), nullable=False),
        sa.Column("done_by", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text()),
        sa.Column("shelved_until", sa.DateTime()),
    )
    op.create_index("alarm_actions_by_alarm", "alarm_actions", ["alarm"])
