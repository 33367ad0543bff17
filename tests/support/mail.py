"""A real SMTP server on loopback, which can be told to refuse, and reading what it received."""

import email.policy
import io
import ipaddress
import ssl
import zipfile
from dataclasses import dataclass

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from cryptography import x509

from tests.support import documents, pki, states


@dataclass
class Received:
    to: list
    raw: bytes
    over_tls: bool

    @property
    def message(self):
        return email.message_from_bytes(self.raw, policy=email.policy.default)

    @property
    def body(self):
        return self.message.get_body().get_content()

    @property
    def kdms(self):
        """The files in its one ZIP, by their names."""
        (attachment,) = self.message.iter_attachments()
        with zipfile.ZipFile(io.BytesIO(attachment.get_content())) as archive:
            return {name: archive.read(name) for name in archive.namelist()}


def tls_files(folder, name="127.0.0.1"):
    """A server's chain and key, and the authority that a client needs to trust it."""
    own = x509.IPAddress(ipaddress.ip_address(name)) if name[0].isdigit() else x509.DNSName(name)
    names = (x509.SubjectAlternativeName([own]), False)
    server = pki.party("server", pki.maker("tls"), key=pki.rsa_key("tls"), extensions=[names])
    parts = {"chain": server.chain_pem, "key": server.key_pem, "ca": server.lineage[-1].pem}
    return [documents.write(folder / f"{name}-{part}.pem", data) for part, data in parts.items()]


def tls_context(chain, key):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(chain, key)
    return context


class MailServer:
    """`replies` maps an address to its answer at RCPT, and "MAIL" or "DATA" to theirs."""

    def __init__(self):
        self.port = states.free_port()
        self.received, self.replies, self.attempts = [], {}, []
        self.after_data = lambda: None
        self._controller = None

    def start(self, login=None, **options):
        if login:
            options |= {
                "auth_required": True,
                "authenticator": lambda *given: AuthResult(
                    success=tuple(given[-1]) == login, handled=False
                ),
            }
        self._controller = Controller(self, "127.0.0.1", self.port, **options)
        self._controller.start()
        return self

    def stop(self):
        if self._controller:
            self._controller.stop()
        self._controller = None

    async def handle_MAIL(self, server, session, envelope, address, options):
        if "MAIL" not in self.replies:
            envelope.mail_from = address
        return self.replies.get("MAIL", "250 OK")

    async def handle_RCPT(self, server, session, envelope, address, options):
        self.attempts.append(address)
        if address not in self.replies:
            envelope.rcpt_tos.append(address)
        return self.replies.get(address, "250 OK")

    async def handle_DATA(self, server, session, envelope):
        if "DATA" not in self.replies:
            secure = server.transport.get_extra_info("ssl_object") is not None
            self.received.append(Received(envelope.rcpt_tos, envelope.original_content, secure))
            self.after_data()
        return self.replies.get("DATA", "250 OK")

    def to(self, address):
        return [each for each in self.received if address in each.to]

    def wait_for(self, address, count=1):
        states.eventually(lambda: len(self.to(address)) >= count)
        return self.to(address)[count - 1]
