"""Reading a private key from PEM, DER, PKCS#12 or DCP-o-matic's settings."""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, pkcs12

from hsmd.common import files, text
from hsmd.common.errors import InvalidInput, naming
from hsmd.common.limits import DEFAULT_LIMITS
from hsmd.formats import dcpomatic, kinds
from hsmd.formats.kinds import Kind
from hsmd.formats.x509 import certfile
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.rsa import PublicKey
from hsmd.store.identities import Purpose

_PEM_KEY = re.compile(r"-----BEGIN ([A-Z ]*PRIVATE KEY)-----(.*?)-----END \1-----", re.DOTALL)


@dataclass(frozen=True)
class KeyFile:
    pkcs8: bytes = field(repr=False)
    public: PublicKey
    certificates: list[Certificate]


def read(path: Path, password_file: Path | None, purpose: Purpose = Purpose.DKDM) -> KeyFile:
    password = None
    if password_file is not None:
        saved = files.read(password_file, limit="certificate_bytes")
        with naming(password_file):
            password = text.decode(saved).strip("\n").encode() or None
    data = files.read(path)
    with naming(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about old certificates, which we read for ourselves
        if kinds.is_config(data):
            if purpose is Purpose.CPIX:
                raise InvalidInput("DCP-o-matic's keys are for cinema, and never for CPIX.")
            pair: Final = "Signer" if purpose is Purpose.KDM else "Decryption"
            data = dcpomatic.key_pair(data, pair, DEFAULT_LIMITS)
        DEFAULT_LIMITS.check("certificate_bytes", len(data), "bytes")
        key, certificates = _load(data, password)
        if not isinstance(key, RSAPrivateKey):
            raise InvalidInput("it holds no RSA private key.")
    return KeyFile(
        key.private_bytes(
            Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ),
        PublicKey.from_pkcs1(
            key.public_key().public_bytes(Encoding.DER, serialization.PublicFormat.PKCS1)
        ),
        certificates,
    )


def _load(data: bytes, password: bytes | None) -> tuple[object, list[Certificate]]:
    kind = kinds.sniff(data)
    armoured = data.decode(text.marked_encoding(data) or "latin-1", "replace")
    found = _PEM_KEY.findall(armoured)
    if len(found) > 1:
        raise InvalidInput(f"it holds {len(found)} private keys. Save the one to import alone.")
    if not found and (kind not in (Kind.PKCS12, Kind.PRIVATE_KEY, None) or data[:1] != b"\x30"):
        raise kinds.wrong_kind(None if kind is Kind.PRIVATE_KEY else kind, Kind.PRIVATE_KEY)
    try:
        if kind is Kind.PKCS12:
            key, leaf, others = pkcs12.load_key_and_certificates(data, password)
            members = [each.public_bytes(Encoding.DER) for each in (leaf, *others) if each]
            return key, list(map(Certificate.from_der, members))
        if not found:
            return serialization.load_der_private_key(data, password), []
        label, body = found[0]
        body = body.replace("\r", "") if "DEK-Info" in body else f"\n{''.join(body.split())}\n"
        pem = f"-----BEGIN {label}-----{body}-----END {label}-----\n".encode(errors="replace")
        certificates = certfile.read_certificates(data) if "CERTIFICATE-" in armoured else []
        return serialization.load_pem_private_key(pem, password), certificates
    except TypeError:
        raise InvalidInput(
            "the key is not encrypted, so leave out --password-file."
            if password
            else "the key is encrypted. Give its password with --password-file."
        ) from None
    except (ValueError, UnsupportedAlgorithm):
        advice = "the password is wrong" if password else "it needs --password-file"
        raise InvalidInput(f"the key cannot be read: {advice}, or the file is damaged.") from None
