"""A version's units keep one state, as a stream does; a laboratory result knows its batch and
class; a stream knows how its messages are written; and retention knows when the service has run.
An alarm has a signature, and its cause can be recorded."""

import json

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

_STAMPS = {
    "streams": "last_received_at",
    "stream_lab_results": "received_at",
    "units": "updated_at",
    "alarm_events": "recorded_at",
}


def upgrade() -> None:
    op.add_column("stream_lab_results", sa.Column("unit_id", sa.Text()))
    op.add_column("stream_lab_results", sa.Column("class_name", sa.Text()))
    op.add_column("stream_lab_results", sa.Column("steps_before", sa.BigInteger()))
    op.add_column("units", sa.Column("shift", sa.JSON()))
    op.add_column("streams", sa.Column("payload", sa.JSON()))
    for name in ("timezone", "date_order", "decimal", "quality_scheme"):
        op.add_column("streams", sa.Column(name, sa.Text()))
    op.add_column(
        "streams", sa.Column("good_qualities", sa.JSON(), nullable=False, server_default="[]")
    )
    op.add_column(
        "streams",
        sa.Column("is_bias_frozen", sa.Boolean(), nullable=False, server_default=sa.false()),
    )
    op.execute("ALTER TABLE streams RENAME COLUMN sightings TO tag_statistics")
    op.execute("ALTER TABLE stream_steps RENAME COLUMN mark TO record")
    op.rename_table("stream_lessons", "stream_bias_histories")
    op.rename_table("unit_lessons", "unit_bias_histories")

    connection = op.get_bind()
    change = "UPDATE unit_feedback SET state = :state WHERE model = :model AND version = :version"
    rows = connection.execute(sa.text("SELECT model, version, state, vigil FROM unit_feedback"))
    for row in rows.all():
        connection.execute(
            sa.text(change), row._asdict() | {"state": _joined(row.state, row.vigil)}
        )
    with op.batch_alter_table("unit_feedback") as table:
        table.drop_column("vigil")
    op.rename_table("unit_feedback", "unit_states")
    _add_uptime()
    _add_causes()


def _add_causes() -> None:
    op.add_column("alarms", sa.Column("signature", sa.JSON()))
    op.create_table(
        "alarm_causes",
        sa.Column("alarm_id", sa.Text(), primary_key=True),
        sa.Column("model", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("stream", sa.Text()),
        sa.Column("unit_id", sa.Text()),
        sa.Column("columns", sa.JSON(), nullable=False),
        sa.Column("started_at", sa.DateTime(), nullable=False),
        sa.Column("since", sa.DateTime(), nullable=False),
        sa.Column("signature", sa.JSON(), nullable=False),
        sa.Column("cause", sa.Text(), nullable=False),
        sa.Column("remedy", sa.Text()),
        sa.Column("recorded_at", sa.DateTime(), nullable=False),
        sa.Column("recorded_by", sa.Text(), nullable=False),
    )
    op.create_index("alarm_causes_of_model", "alarm_causes", ["model", "kind"])


def _add_uptime() -> None:
    periods = op.create_table(
        "uptime_periods",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
        sa.Column("started_at", sa.DateTime(), nullable=False),
        sa.Column("ended_at", sa.DateTime(), nullable=False),
    )
    # The clock may be wrong at this very start, so the last write stands for the uptime so far.
    times = []
    for table, name in _STAMPS.items():
        column = sa.table(table, sa.column(name, sa.DateTime())).c[name]
        if time := op.get_bind().scalar(sa.select(sa.func.max(column))):
            times.append(time)
    if times:
        op.bulk_insert(periods, [{"started_at": max(times), "ended_at": max(times)}])


def _joined(bias: bytes | None, monitors: bytes | None) -> bytes:
    """Both as one state of format 3. Each is a header, a line of JSON, and the arrays' cells."""
    _, of_bias, bias_cells = (bias or b'\n{"feedbacks": []}\n').split(b"\n", 2)
    _, of_monitors, monitor_cells = (monitors or b"\nnull\n").split(b"\n", 2)
    memory = {"model": "", "history": [], "flows": [], "waiting": [], "past": []}
    memory |= json.loads(of_bias) | {"vigil": json.loads(of_monitors)}
    state = json.dumps({"grid": None, "pacing": {"gaps": []}, "memory": memory}).encode()
    return b"\n".join([b"STAGEWISE STATE 3", state, bias_cells + monitor_cells])
