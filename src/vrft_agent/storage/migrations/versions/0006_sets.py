"""The links between loops that the data show, proposals that go together, and what a test did to its guards."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "found_links",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("loop", sa.Text(), nullable=False),
        sa.Column("partner", sa.Text(), nullable=False),
        sa.Column("relation", sa.Text(), nullable=False),
        sa.Column("since", sa.Double(), nullable=False),
        sa.Column("misses", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_found_links"),
        sa.UniqueConstraint("loop", "partner", name="uq_found_links_loop"),
    )
    op.create_index("ix_found_links_partner", "found_links", ["partner"])
    op.add_column("proposals", sa.Column("set_id", sa.Integer()))
    op.create_index("ix_proposals_set_id", "proposals", ["set_id"])
    op.add_column("tests", sa.Column("strain", sa.JSON()))
