"""The rows of a unit that is a batch, and the stream that follows it."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("unit_reports", sa.Column("trajectory", sa.JSON()))
    op.add_column("unit_reports", sa.Column("finished", sa.Boolean()))
    op.add_column("units", sa.Column("finished", sa.Boolean()))
    op.add_column("units", sa.Column("stream", sa.Text()))
    op.create_index("units_of_stream", "units", ["stream", "started_at"])
    op.add_column("streams", sa.Column("unit_id", sa.Text()))
