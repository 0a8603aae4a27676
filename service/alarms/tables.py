import sqlalchemy as sa

from service.runtime.database import Instant, Serial, metadata

alarms = sa.Table(
    "alarms",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    # An alarm belongs to a stream or to a unit. Their names are copied, since they never change. A
    # batch's alarm also has the name of the stream that feeds the batch.
    sa.Column("of_stream", sa.BigInteger, sa.ForeignKey("streams.id", ondelete="CASCADE")),
    sa.Column("of_unit", sa.BigInteger, sa.ForeignKey("units.id", ondelete="CASCADE")),
    sa.Column("stream", sa.Text),
    sa.Column("unit_id", sa.Text),
    sa.Column("model", sa.Text, nullable=False),
    sa.Column("version", sa.Integer, nullable=False),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("subject", sa.Text, nullable=False),  # tells apart those of one kind
    sa.Column("block", sa.Text),
    sa.Column("columns", sa.JSON, nullable=False),
    sa.Column("started_at", Instant, nullable=False),
    sa.Column("since", Instant, nullable=False),
    sa.Column("ended_at", Instant),
    sa.Column("spells", sa.Integer, nullable=False),
    sa.Column("peak", sa.Double, nullable=False),
    sa.Column("peak_at", Instant, nullable=False),
    sa.Column("diagnosis", sa.JSON),
    sa.Column("signature", sa.JSON),  # of the same activation as the diagnosis
    sa.Column("raised_at", Instant, nullable=False),  # last activation, by the server's clock
    sa.Column("acknowledged_at", Instant),
    sa.Column("acknowledged_by", sa.Text),
    sa.Column("shelved_until", Instant),
    sa.Column("accepted_at", Instant),
    sa.Column("accepted_shift", sa.JSON),
    sa.Column("is_withheld", sa.Boolean),  # it returned while shelved, and is unannounced
    sa.Column("is_found_late", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Index("alarms_of_stream", "of_stream", "ended_at"),
    sa.Index("alarms_of_unit", "of_unit"),
    sa.Index("alarms_by_age", "raised_at"),
    sa.Index("alarms_withheld", "is_withheld"),
)

# Rows are only ever added.
actions = sa.Table(
    "alarm_actions",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    sa.Column("alarm", sa.Text, sa.ForeignKey("alarms.id", ondelete="CASCADE"), nullable=False),
    sa.Column("action", sa.Text, nullable=False),
    sa.Column("done_at", Instant, nullable=False),
    sa.Column("done_by", sa.Text, nullable=False),
    sa.Column("reason", sa.Text),
    sa.Column("shelved_until", Instant),
    sa.Index("alarm_actions_by_alarm", "alarm"),
)

# A cause has copies of what it needs, so that it outlives its alarm's stream or unit.
causes = sa.Table(
    "alarm_causes",
    metadata,
    sa.Column("alarm_id", sa.Text, primary_key=True),
    sa.Column("model", sa.Text, nullable=False),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("version", sa.Integer, nullable=False),
    sa.Column("stream", sa.Text),
    sa.Column("unit_id", sa.Text),
    sa.Column("columns", sa.JSON, nullable=False),
    sa.Column("started_at", Instant, nullable=False),
    sa.Column("since", Instant, nullable=False),  # the alarm's, when it was first recorded
    sa.Column("signature", sa.JSON, nullable=False),
    sa.Column("cause", sa.Text, nullable=False),
    sa.Column("remedy", sa.Text),
    sa.Column("recorded_at", Instant, nullable=False),
    sa.Column("recorded_by", sa.Text, nullable=False),
    sa.Index("alarm_causes_of_model", "model", "kind"),
)

# Events outlive their alarms, so that the end of a deleted stream's alarm is still delivered.
events = sa.Table(
    "alarm_events",
    metadata,
    sa.Column("id", Serial, primary_key=True),
    sa.Column("number", sa.BigInteger),  # given once it is committed
    sa.Column("alarm", sa.Text, nullable=False),
    sa.Column("stream", sa.Text),
    sa.Column("kind", sa.Text, nullable=False),
    sa.Column("recorded_at", Instant, nullable=False),
    sa.Column("content", sa.LargeBinary, nullable=False),  # JSON, as it is sent
    sa.Index("alarm_events_by_number", "number", unique=True),
    sa.Index("alarm_events_by_age", "recorded_at"),
)

# This table has one row.
last_event = sa.Table(
    "last_alarm_event",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("number", sa.BigInteger, nullable=False),
)
