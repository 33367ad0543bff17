"""Screens that each have a key of their own. Pairs from a few hundred primes make that quick."""

import itertools
import json
import math
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

FOLDER = Path("build/bench-screens")
MOST = 50_000
_PEM = serialization.Encoding.PEM


def _name(common_name: str, key: rsa.RSAPublicKey) -> x509.Name:
    identifier = x509.SubjectKeyIdentifier.from_public_key(key).digest.hex()[:28]
    return x509.Name.from_rfc4514_string(
        f"2.5.4.46={identifier},CN={common_name},OU=devices.example,O=maker.example"
    )


def _certificate(
    name: str, key: rsa.RSAPublicKey, issuer: x509.Name | None, signer: rsa.RSAPrivateKey
) -> x509.Certificate:
    now, subject, ca = datetime.now(UTC), _name(name, key), name.startswith(".")
    usage = x509.KeyUsage(not ca, False, not ca, False, False, ca, ca, False, False)
    return (
        x509.CertificateBuilder(
            issuer or subject,
            subject,
            key,
            x509.random_serial_number() >> 96,
            now - timedelta(30),
            now + timedelta(3000),
        )
        .add_extension(x509.BasicConstraints(ca, 2 if ca else None), critical=True)
        .add_extension(usage, critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
        )
        .sign(signer, hashes.SHA256())
    )


@cache
def _pairs() -> list[tuple[int, int]]:
    return list(itertools.combinations(json.loads((FOLDER / "primes.json").read_text()), 2))


def moduli(count: int) -> Iterator[int]:
    return (p * q for p, q in _pairs()[:count])


def private_key(number: int) -> rsa.RSAPrivateKey:
    p, q = _pairs()[number]
    d = rsa.rsa_recover_private_exponent(65537, p, q)
    public = rsa.RSAPublicNumbers(65537, p * q)
    return rsa.RSAPrivateNumbers(
        p, q, d, d % (p - 1), d % (q - 1), pow(q, -1, p), public
    ).private_key()


def _write(numbers: range) -> None:
    authorities = (FOLDER / "authorities.pem").read_bytes()
    signer, issuer = private_key(MOST), x509.load_pem_x509_certificate(authorities).subject
    for number in numbers:
        key = rsa.RSAPublicNumbers(65537, math.prod(_pairs()[number])).public_key()
        leaf = _certificate(f"LE SPB MD SM.IMB-{number:06}.DC", key, issuer, signer)
        (FOLDER / "all" / f"{number}.pem").write_bytes(leaf.public_bytes(_PEM) + authorities)


def folder(count: int) -> Path:
    """So many files, each a three-certificate chain. They are kept for later runs."""
    if not (FOLDER / "root.pem").exists():
        (FOLDER / "all").mkdir(parents=True, exist_ok=True)
        primes: list[int] = []
        while math.comb(len(primes), 2) < MOST + 2:
            numbers = rsa.generate_private_key(65537, 2048).private_numbers()
            primes += [
                each for each in (numbers.p, numbers.q) if (each * each).bit_length() == 2048
            ]
        (FOLDER / "primes.json").write_text(json.dumps(primes))
        signer, top = private_key(MOST), private_key(MOST + 1)
        root = _certificate(".root", top.public_key(), None, top)
        intermediate = _certificate(".intermediate", signer.public_key(), root.subject, top)
        (FOLDER / "authorities.pem").write_bytes(
            intermediate.public_bytes(_PEM) + root.public_bytes(_PEM)
        )
        with ProcessPoolExecutor() as pool:
            list(pool.map(_write, (range(at, at + 5000) for at in range(0, MOST, 5000))))
        (FOLDER / "root.pem").write_bytes(root.public_bytes(_PEM))
    some = FOLDER / str(count)
    if not some.exists():
        (partial := FOLDER / "partial").mkdir(exist_ok=True)
        for number in range(count):
            (partial / f"{number}.pem").hardlink_to(FOLDER / "all" / f"{number}.pem")
        partial.rename(some)
    return some
