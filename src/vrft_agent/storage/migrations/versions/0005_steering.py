"""A batch may have several designs: one after each edit of the limits, and those that a person asked for."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    connection = op.get_bind()
    last = connection.exec_driver_sql("SELECT seq FROM sqlite_sequence WHERE name = 'designs'").scalar()
    with op.batch_alter_table("designs", table_kwargs={"sqlite_autoincrement": True}) as table:
        table.drop_constraint("uq_designs_batch_id", type_="unique")
        table.add_column(sa.Column("asked_by", sa.Text()))
        table.create_index("ix_designs_batch_id", ["batch_id"])
    if last is not None:  # the new table knows only the ids that are still in use
        connection.exec_driver_sql("DELETE FROM sqlite_sequence WHERE name = 'designs'")
        connection.exec_driver_sql("INSERT INTO sqlite_sequence (name, seq) VALUES ('designs', ?)", (last,))
