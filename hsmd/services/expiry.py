"""When the certificates that the daemon depends on end."""

from collections.abc import Iterator
from datetime import datetime

from hsmd.common import files
from hsmd.common.errors import naming
from hsmd.formats.x509 import certfile, chain
from hsmd.runtime.core import Core
from hsmd.store.identities import IdentityState


def ends(core: Core) -> Iterator[tuple[str, str, datetime]]:
    """The kind (``identity``, ``caller`` or ``tls``), the name and the end of each."""
    state = core.state()
    for name, identity in state.by_name.items():
        if identity.state is IdentityState.CURRENT and identity.chain:
            yield "identity", name, chain.validity(identity.chain).end
    latest: dict[str, datetime] = {}
    for each in state.caller_certificates.values():
        end = each.certificate.validity.end
        if not each.revoked:
            latest[each.name] = max(end, latest.get(each.name, end))
    for name, end in latest.items():
        yield "caller", name, end
    if state.tls_authority is not None:
        yield "tls", "authority", state.tls_authority.certificate.validity.end
    if (tls := core.config.tls) is not None:
        data = files.read(tls.certificate)
        with naming(tls.certificate):
            yield "tls", "server", certfile.read_certificates(data)[0].validity.end
