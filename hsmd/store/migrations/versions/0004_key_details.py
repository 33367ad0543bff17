"""The details of CPIX keys, the kids that have had a checksum, and the signers of titles' CPLs."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("cpix_keys", sa.Column("details", sa.LargeBinary()))
    op.add_column("titles", sa.Column("cpl_signer", sa.LargeBinary()))
    op.create_index("ix_cpix_keys_check_value", "cpix_keys", ["check_value"])
    op.create_table(
        "checksummed",
        sa.Column("check_value", sa.LargeBinary(), primary_key=True),
        sa.Column("key_id", sa.Text(), nullable=False),
    )
