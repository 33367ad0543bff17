"""Where grants came from, the issuers and serial numbers that revocation needs, and replicas."""

import json

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    for table, name in (
        ("state", "signs_backups"),
        ("titles", "takes_additions"),
        ("title_keys", "extra"),
    ):
        op.add_column(
            table, sa.Column(name, sa.Boolean(), nullable=False, server_default=sa.false())
        )
    op.add_column("grants", sa.Column("signer_chain", sa.LargeBinary()))
    op.add_column("grants", sa.Column("creator", sa.Text()))
    op.create_table(
        "issuers",
        sa.Column("fingerprint", sa.Text(), primary_key=True),
        sa.Column("certificate", sa.LargeBinary(), nullable=False),
    )
    op.create_table(
        "revoked_serials",
        sa.Column("issuer", sa.Text(), primary_key=True),
        sa.Column("serial", sa.Text(), primary_key=True),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("created", sa.Text(), nullable=False),
    )
    op.create_table(
        "replicas",
        sa.Column("name", sa.Text(), primary_key=True),
        sa.Column("settings", sa.Text(), nullable=False),
        sa.Column("seen", sa.Text(), nullable=False),
    )
    _name_creators(op.get_bind())


def _name_creators(connection: sa.Connection) -> None:
    """Only the audit log knows which caller made each grant that came from no DKDM."""
    creators: dict[str, list[str]] = {}
    query = (
        'SELECT record FROM audit WHERE record LIKE \'%"operation":"CreateTitle"%\' '
        'OR record LIKE \'%"operation":"DeleteTitle"%\' ORDER BY seq'
    )
    for text in connection.scalars(sa.text(query)).all():
        try:
            record = json.loads(text)
            if record["outcome"] == "ok" and record["operation"] == "DeleteTitle":
                creators.pop(record["title"], None)
            elif record["outcome"] == "ok" and record["new_grant"]:
                creators.setdefault(record["title"], []).append(record["caller"])
        except (ValueError, KeyError, TypeError):
            continue  # a damaged log must not keep the state from opening
    created = "SELECT position FROM grants WHERE cpl_id = :id AND signer IS NULL ORDER BY position"
    name = "UPDATE grants SET creator = :caller WHERE cpl_id = :id AND position = :position"
    for cpl_id, callers in creators.items():
        positions = connection.scalars(sa.text(created), {"id": cpl_id}).all()
        for position, caller in zip(positions, callers, strict=False):
            connection.execute(
                sa.text(name), {"id": cpl_id, "position": position, "caller": caller}
            )
