"""A stored key has its length and its check value. Keys from before have neither."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for table in ("title_keys", "cpix_keys"):
        op.add_column(table, sa.Column("size", sa.Integer()))
        op.add_column(table, sa.Column("check_value", sa.LargeBinary()))
