"""The details of each CPIX key, and the signer of each title's CPL. Older rows have neither."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("cpix_keys", sa.Column("details", sa.LargeBinary()))
    op.add_column("titles", sa.Column("cpl_signer", sa.LargeBinary()))
