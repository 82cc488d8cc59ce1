"""What it takes to lay one loop's rows beside another's, and to keep the loads behind a proposal."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("batches", sa.Column("first_drift", sa.Double(), nullable=False, server_default="0"))
    op.add_column("batches", sa.Column("last_drift", sa.Double(), nullable=False, server_default="0"))
    op.create_index("ix_batches_start", "batches", ["loop", "started_at"])
    op.create_table(
        "proposal_loads",
        sa.Column("proposal_id", sa.Integer(), nullable=False),
        sa.Column("batch_id", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(["proposal_id"], ["proposals.id"], name="fk_proposal_loads_proposal_id"),
        sa.ForeignKeyConstraint(["batch_id"], ["batches.id"], name="fk_proposal_loads_batch_id", ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("proposal_id", "batch_id", name="pk_proposal_loads"),
    )
    op.create_index("ix_proposal_loads_batch_id", "proposal_loads", ["batch_id"])
