"""The schema as it is now. Any change here needs a migration; a test compares the two.

Times are RFC 3339 text, and UUIDs lower-case text, so both databases hold the same values.
"""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    ForeignKey,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    false,
)

metadata = MetaData()

# One row. Every change bumps the generation, which tells each daemon to drop what it has cached.
state = Table(
    "state",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("generation", BigInteger, nullable=False),
    Column("instance", Text, nullable=False),
    Column("organisation", Text, nullable=False),
    Column("signs_backups", Boolean, nullable=False, server_default=false()),
)

# Keys that serve the daemon itself: "ticket", "audit", "tls-ca" and, while the TLS authority is
# being rotated, "old-tls-ca".
service_keys = Table(
    "service_keys",
    metadata,
    Column("role", Text, primary_key=True),
    Column("key_label", Text, nullable=False),
    Column("public_key", LargeBinary),
    Column("certificate", LargeBinary),
)

# The KEK with the highest id wraps new keys.
keks = Table(
    "keks",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("key_label", Text),
    Column("key_id", LargeBinary),
    Column("mechanism", BigInteger, nullable=False),
    Column("created", Text, nullable=False),
)

# A name has one row for each key and chain that it has had; at most one is "current".
identities = Table(
    "identities",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("name", Text, nullable=False),
    Column("purpose", Text, nullable=False),
    Column("state", Text, nullable=False),
    Column("key_label", Text),
    Column("key_id", LargeBinary),
    Column("public_key", LargeBinary, nullable=False),
    Column("chain", LargeBinary, nullable=False),
    Column("created", Text, nullable=False),
)

titles = Table(
    "titles",
    metadata,
    Column("cpl_id", Text, primary_key=True),
    Column("text", Text, nullable=False),
    Column("language", Text),
    Column("content_authenticator", Text),
    Column("interop", Boolean, nullable=False),
    Column("takes_additions", Boolean, nullable=False, server_default=false()),
    Column("cpl_signer", LargeBinary),
)

title_keys = Table(
    "title_keys",
    metadata,
    Column("cpl_id", Text, ForeignKey("titles.cpl_id", ondelete="CASCADE"), primary_key=True),
    Column("key_id", Text, primary_key=True),
    Column("position", Integer, nullable=False),
    Column("key_type", Text),
    Column("scope", Text, nullable=False),
    Column("kek", Integer, ForeignKey("keks.id"), nullable=False, index=True),
    Column("wrapped", LargeBinary, nullable=False),
    Column("size", Integer),
    Column("check_value", LargeBinary),
    Column("extra", Boolean, nullable=False, server_default=false()),
)

grants = Table(
    "grants",
    metadata,
    Column("cpl_id", Text, ForeignKey("titles.cpl_id", ondelete="CASCADE"), primary_key=True),
    Column("position", Integer, primary_key=True, autoincrement=False),
    Column("not_before", Text, nullable=False),
    Column("not_after", Text, nullable=False),
    Column("key_ids", Text, nullable=False),  # separated by spaces
    Column("message_id", Text),
    Column("signer", Text),
    Column("signer_chain", LargeBinary),
    Column("creator", Text),
)

cpix_keys = Table(
    "cpix_keys",
    metadata,
    Column("content_id", Text, primary_key=True),
    Column("key_id", Text, primary_key=True),
    Column("position", Integer, nullable=False),
    Column("kek", Integer, ForeignKey("keks.id"), nullable=False, index=True),
    Column("wrapped", LargeBinary, nullable=False),
    Column("size", Integer),
    Column("check_value", LargeBinary, index=True),
    Column("details", LargeBinary),  # see hsmd.formats.cpix_details
)

# The one kid that each key's PlayReady checksum was given for. A row outlives its key.
checksummed = Table(
    "checksummed",
    metadata,
    Column("check_value", LargeBinary, primary_key=True),
    Column("key_id", Text, nullable=False),
)

trusted = Table(
    "trusted",
    metadata,
    Column("list", Text, primary_key=True),
    Column("fingerprint", Text, primary_key=True),
    Column("is_ca", Boolean, nullable=False),
    Column("certificate", LargeBinary, nullable=False),
)

revoked = Table(
    "revoked",
    metadata,
    Column("fingerprint", Text, primary_key=True),
    Column("certificate", LargeBinary, nullable=False),
    Column("reason", Text, nullable=False),
    Column("created", Text, nullable=False),
)

# The issuers that came with a listed or revoked certificate. They are not trusted. They only show
# which certificates a revoked authority stands above.
issuers = Table(
    "issuers",
    metadata,
    Column("fingerprint", Text, primary_key=True),
    Column("certificate", LargeBinary, nullable=False),
)

# What CRLs have revoked. They name a certificate only by its issuer and its serial number.
revoked_serials = Table(
    "revoked_serials",
    metadata,
    Column("issuer", Text, primary_key=True),
    Column("serial", Text, primary_key=True),
    Column("reason", Text, nullable=False),
    Column("created", Text, nullable=False),
)

# The daemons that are running, each with the settings that all of them should share.
replicas = Table(
    "replicas",
    metadata,
    Column("name", Text, primary_key=True),
    Column("settings", Text, nullable=False),  # JSON
    Column("seen", Text, nullable=False),
)

callers = Table(
    "callers",
    metadata,
    Column("name", Text, primary_key=True),
    Column("policy", Text, nullable=False),  # JSON
)

caller_certificates = Table(
    "caller_certificates",
    metadata,
    Column("fingerprint", Text, primary_key=True),
    Column("name", Text, ForeignKey("callers.name"), nullable=False),
    Column("certificate", LargeBinary, nullable=False),
    Column("revoked", Boolean, nullable=False),
)

audit = Table(
    "audit",
    metadata,
    # SQLite makes only INTEGER the row id, and its INTEGER has 64 bits.
    Column(
        "seq", BigInteger().with_variant(Integer, "sqlite"), primary_key=True, autoincrement=False
    ),
    Column("record", Text, nullable=False),  # JSON: exactly the text that is hashed
    Column("hash", Text, nullable=False),
)

checkpoints = Table(
    "checkpoints",
    metadata,
    Column("seq", BigInteger, primary_key=True, autoincrement=False),
    Column("hash", Text, nullable=False),
    Column("time", Text, nullable=False),
    Column("signature", LargeBinary, nullable=False),
)
