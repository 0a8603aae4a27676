"""Bringing a database up to this release's schema."""

from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from service.runtime.database import Database
from service.runtime.errors import ConflictError

_PACKAGE = Path(__file__).parent.parent
_LOCK = 0x5354_4147  # any number, so long as all replicas use the same


def migrate(database: Database) -> None:
    """All or nothing, and safe when several replicas start at once."""
    in_wheel = _PACKAGE / "migrations"
    scripts = in_wheel if in_wheel.exists() else _PACKAGE.parent / "migrations"
    config = Config()
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    with database.writing() as connection:
        if connection.dialect.name == "postgresql":
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_LOCK)))
        current = MigrationContext.configure(connection).get_current_revision()
        if current and current not in known:
            detail = (
                f"The database has schema {current!r}, from a later release. Upgrade Stagewise."
            )
            raise ConflictError("unknown_schema", detail)
        config.attributes["connection"] = connection
        command.upgrade(config, "head")
