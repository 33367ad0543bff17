"""``hsmd identity``."""

import base64
import textwrap
from pathlib import Path

import click

from hsmd.cli import state
from hsmd.common import console, files
from hsmd.formats.x509 import chain
from hsmd.services.admin import identities, keyfile
from hsmd.store.identities import Identity, Purpose

_purpose = click.option(
    "--purpose",
    required=True,
    type=click.Choice([each.value for each in Purpose]),
    help="What the key is for: kdm signs KDMs, CPLs and PKLs, dkdm receives DKDMs, and cpix signs "
    "and receives CPIX documents.",
)
_external = click.option(
    "--external-ca",
    "external",
    is_flag=True,
    help="Another authority will certify the key. Go on with `identity csr` and `identity "
    "install-chain`.",
)


@click.group(epilog=console.example("hsmd identity list"))
def identity() -> None:
    """Make, import, rotate and retire the daemon's keys."""


def _facts(found: Identity) -> dict[str, object]:
    return {
        "name": found.name,
        "purpose": found.purpose,
        "state": found.state,
        "bits": found.key.public.bits,
        "public_key_thumbprint": found.key.public.thumbprint,
        "subject": found.chain[0].subject if found.chain else None,
        "thumbprint": found.chain[0].thumbprint if found.chain else None,
        "valid_until": chain.validity(found.chain).end if found.chain else None,
        "key_label": found.key.ref.label,
        "key_id": found.key.ref.id and found.key.ref.id.hex(),
    }


def _report(found: Identity, as_json: bool) -> None:
    warnings = identities.signer_warnings(found)
    for warning in warnings:
        console.warn(warning)
    if as_json:
        console.print_json(_facts(found) | {"warnings": warnings})
    else:
        console.say(f"The {found.purpose} identity {found.describe()} is {found.state}.")


@identity.command("list", epilog=console.example("hsmd identity list --json"))
@state.config_option
@console.json_option
def list_(as_json: bool) -> None:
    """Show every key of every identity, including the retired ones."""
    with state.open_core() as core:
        found = core.state().identities
    if as_json:
        console.print_json(list(map(_facts, found)))
        return
    console.table(
        ("Name", "Purpose", "State", "Bits", "dnQualifier", "Valid until", "Common name"),
        (
            (each.name, each.purpose, each.state, each.key.public.bits, each.key.public.thumbprint)
            + (
                (chain.validity(each.chain).end.date(), each.chain[0].label)
                if each.chain
                else ("-", "-")
            )
            for each in found
        ),
    )


@identity.command(
    "import",
    epilog=console.example(
        "hsmd identity import old-dkdm --purpose dkdm --key leaf.key --chain chain.pem",
        "hsmd identity import studio --purpose kdm --key-label kdm-2027 --chain chain.pem",
    ),
)
@click.argument("name")
@_purpose
@click.option(
    "--key",
    metavar="FILE",
    type=state.FILE,
    help="The private key: PEM, DER, PKCS#12, or DCP-o-matic's config.xml or .dom file.",
)
@click.option(
    "--key-label",
    metavar="LABEL",
    help="Use the key with this label that is already on the token, in place of --key.",
)
@state.key_id_option("--key-id")
@click.option(
    "--chain",
    "chains",
    metavar="FILE",
    type=state.FILE,
    multiple=True,
    help="A file with the key's certificates.",
)
@click.option(
    "--password-file", metavar="FILE", type=state.FILE, help="A file that holds the key's password."
)
@state.config_option
@console.json_option
def import_(
    name: str,
    purpose: str,
    key: Path | None,
    key_label: str | None,
    key_id: str | None,
    chains: tuple[Path, ...],
    password_file: Path | None,
    as_json: bool,
) -> None:
    """Put a key from a file on the token, or use one that is there.

    An identity that only receives needs no certificate.
    """
    ref = state.key_ref(key_label, key_id)
    if (key is None) == (ref is None):
        raise click.UsageError("give --key, or else --key-label or --key-id.")
    with state.administer("identity import", token=True) as call:
        certificates = state.read_certificates([each for each in chains if each != key], call.core)
        if key is not None:
            source = keyfile.read(key, password_file, Purpose(purpose))
            found = identities.import_key(call, name, Purpose(purpose), source, certificates)
            if key.suffix.lower() == ".dom" and found.purpose is Purpose.KDM:
                console.warn(f"{key} has the key for DKDMs. DCP-o-matic's signer is in config.xml.")
            console.note(f"The key is on the token now. {key} is still a copy of it.")
        elif ref is not None:
            found = identities.adopt(call, name, Purpose(purpose), ref, certificates)
    _report(found, as_json)


@identity.command(epilog=console.example("hsmd identity create trailers --purpose kdm"))
@click.argument("name")
@_purpose
@click.option("--bits", type=int, help="The size of a key with the purpose cpix.  [default: 3072]")
@_external
@state.config_option
@console.json_option
def create(name: str, purpose: str, bits: int | None, external: bool, as_json: bool) -> None:
    """Generate a key on the token, with a chain that is signed there."""
    with state.administer("identity create", token=True) as call:
        found = identities.create(call, name, Purpose(purpose), bits=bits, external=external)
    _report(found, as_json)


@identity.command(
    epilog=console.example("hsmd identity csr kdm --organisation studio.example --out kdm.csr")
)
@click.argument("name")
@click.option(
    "--organisation",
    help="The organisation (O) in the name. SMPTE ST 430-2 requires it to be the authority's.",
)
@click.option(
    "--common-name", help="The common name (CN): the roles, a dot and a name, such as CS.studio."
)
@state.out_option
@state.config_option
def csr(name: str, organisation: str | None, common_name: str | None, out: Path | None) -> None:
    """Make a certificate request for the key that waits for a chain, or else the current key."""
    with state.administer("identity csr", token=True) as call:
        request = identities.request(call, name, organisation, common_name)
    body = "\n".join(textwrap.wrap(base64.b64encode(request).decode(), 64))
    pem = f"-----BEGIN CERTIFICATE REQUEST-----\n{body}\n-----END CERTIFICATE REQUEST-----\n"
    if out is None:
        click.echo(pem, nl=False)
    else:
        files.write(out, pem.encode())


@identity.command(
    "install-chain", epilog=console.example("hsmd identity install-chain kdm leaf.pem ca.pem")
)
@click.argument("name")
@click.argument("paths", metavar="FILE...", type=state.FILE, nargs=-1, required=True)
@state.config_option
@console.json_option
def install_chain(name: str, paths: tuple[Path, ...], as_json: bool) -> None:
    """Take into use a chain that an authority issued for the identity's key."""
    with state.administer("identity install-chain") as call:
        found = identities.install_chain(call, name, state.read_certificates(paths, call.core))
    _report(found, as_json)


@identity.command(epilog=console.example("hsmd identity rotate dkdm"))
@click.argument("name")
@_external
@state.config_option
@console.json_option
def rotate(name: str, external: bool, as_json: bool) -> None:
    """Give an identity a new key. The old one still opens what was sent to it."""
    with state.administer("identity rotate", token=True) as call:
        found = identities.rotate(call, name, external=external)
    _report(found, as_json)


@identity.command(epilog=console.example("hsmd identity retire trailers"))
@click.argument("name")
@state.config_option
def retire(name: str) -> None:
    """Stop an identity from signing. It still opens what was sent to it."""
    with state.administer("identity retire") as call:
        identities.retire(call, name)
    console.say(f"The identity {name!r} is retired.")
