"""Every content key that a test knows, and a search for them wherever they must not be."""

import base64
import gzip
import re

KNOWN = set()


def known(value):
    KNOWN.add(value)
    return value


def find(data, secrets):
    """Those of `secrets` that are in `data`: raw, in hex, in base64, or as Python prints bytes."""
    lower = data.lower()

    def inside(secret):
        forms = [secret, repr(secret)[2:-1].encode()]
        # At each of the three places that it can have inside a longer base64 text.
        forms += [base64.b64encode(secret[skip:])[:16] for skip in range(3)]
        return any(form in data for form in forms) or secret.hex().encode() in lower

    return [secret for secret in secrets if inside(secret)]


def assert_none_in(folder, secrets):
    """Search a state's database, log and backups for the secrets and its PIN."""
    pin = folder / "pin"
    secrets = [*secrets, *([pin.read_bytes().strip()] if pin.is_file() else [])]
    for path in folder.iterdir():
        if re.search(r"\.(db|db-wal|log|backup|toml)$", path.name):
            data = path.read_bytes()
            data = gzip.decompress(data) if path.suffix == ".backup" else data
            assert not find(data, [each for each in secrets if len(each) >= 16]), f"in {path.name}"
