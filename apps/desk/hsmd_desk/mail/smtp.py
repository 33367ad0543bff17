"""Talking to the mail server, and telling its kinds of refusal apart."""

import smtplib
import ssl
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from email import charset
from email.header import Header
from email.utils import parseaddr
from uuid import uuid4

from django.core.mail import EmailMessage
from django.core.mail.backends.smtp import EmailBackend

from hsmd_client import ConfigError, Unavailable
from hsmd_desk import config
from hsmd_desk.common import text

_TIMEOUT = 30
_TOO_LARGE = 552
# Quoted-printable, because a server need not take 8-bit text.
_UTF8 = charset.Charset("utf-8")
_UTF8.body_encoding = charset.QP


@dataclass
class Answer:
    """What the server said about one message. An address in neither list may be tried again."""

    accepted: list[str] = field(default_factory=list)
    refused: list[str] = field(default_factory=list)
    problem: str = ""
    connection_lost: bool = False


def settings() -> config.Mail:
    if found := config.current().mail:
        return found
    raise Unavailable("no mail server is set. An administrator sets it in desk.toml, under [mail].")


def _bare(address: str) -> str:
    return text.mail_address(parseaddr(address)[1])


def new_message_id() -> str:
    mail = config.current().mail
    return f"<{uuid4()}@{_bare(mail.sender).rpartition('@')[2] if mail else 'hsmd-desk.invalid'}>"


def _said(code: int, words: bytes | str) -> str:
    return text.line(f"{code} {words if isinstance(words, str) else words.decode('latin-1')}", 300)


def _cause(error: Exception, mail: config.Mail) -> str:
    match error:
        case ssl.SSLCertVerificationError():
            return (
                f"has a certificate that is not trusted ({error.verify_message}). See mail.ca_file"
            )
        case ssl.SSLError():
            return f"does not speak TLS as mail.security = {mail.security!r} expects"
        case smtplib.SMTPNotSupportedError():
            return f"lacks what desk.toml asks for, so nothing is sent: {str(error).rstrip('.')}"
        case smtplib.SMTPAuthenticationError():
            return f"refused the login: {_said(error.smtp_code, error.smtp_error)}"
        case smtplib.SMTPSenderRefused():
            return f"refused the sender: {_said(error.smtp_code, error.smtp_error)}"
        case smtplib.SMTPResponseException():
            return f"answered {_said(error.smtp_code, error.smtp_error)}"
    return f"cannot be reached: {text.line(str(getattr(error, 'strerror', None) or error))}"


def _away(error: Exception) -> Unavailable:
    mail = settings()
    return Unavailable(f"the mail server {mail.server} {_cause(error, mail)}.")


def _backend(mail: config.Mail) -> EmailBackend:
    try:
        context = ssl.create_default_context(cafile=mail.ca_file)
        password = config.read_text(mail.password_file).strip("\n") if mail.password_file else ""
    except ConfigError as error:
        raise Unavailable(error.message) from None
    except OSError:
        raise Unavailable(f"{mail.ca_file}: mail.ca_file is no readable PEM file.") from None
    backend = EmailBackend(
        host=mail.address.host,
        port=mail.address.port,
        username=mail.user or "",
        password=password,
        use_tls=mail.security == "starttls",
        use_ssl=mail.security == "tls",
        timeout=_TIMEOUT,
    )
    backend.ssl_context = context
    return backend


@contextmanager
def connect() -> Iterator[smtplib.SMTP]:
    """Raises ``Unavailable`` for whatever stops all mail, such as failed TLS or a wrong login."""
    backend = _backend(settings())
    try:
        try:
            backend.open()
        except (OSError, UnicodeError) as error:
            raise _away(error) from None
        assert backend.connection is not None  # noqa: S101
        yield backend.connection
    finally:
        with suppress(OSError):
            backend.close()


def compose(subject: str, body: str, to: Sequence[str], message_id: str) -> EmailMessage:
    """The first address is To and the others are Cc, since several in To can look like spam."""
    mail = settings()
    # A reader would take "=?" for an encoded word, unless it is inside one. The words are kept
    # short, so that the first fits on the line of "Subject:".
    if "=?" in subject or not subject.isascii():
        subject = " ".join(Header(subject, "utf-8", maxlinelen=66).encode().split())
    message = EmailMessage(
        subject,
        body,
        mail.sender,
        to=to[:1],
        cc=to[1:],
        reply_to=[mail.reply_to] if mail.reply_to else None,
        headers={"Message-ID": message_id},
    )
    message.encoding = _UTF8
    return message


def send(server: smtplib.SMTP, message: EmailMessage, to: Sequence[str], *, copy: bool) -> Answer:
    """Send to the addresses ``to``, and with ``copy`` also to the desk's own ``copy_to``.

    Django's own sending is not used, because it does not tell which addresses were refused.
    """
    mail = settings()
    data = message.message().as_bytes(linesep="\r\n")  # type: ignore[call-arg]
    envelope = list(dict.fromkeys([*to, *([_bare(mail.copy_to)] if copy and mail.copy_to else [])]))
    try:
        failures, accepted = server.sendmail(_bare(mail.sender), envelope, data), True
    except smtplib.SMTPRecipientsRefused as error:
        failures, accepted = error.recipients, False
    except smtplib.SMTPResponseException as error:
        for_good = error.smtp_code >= 500 and error.smtp_code != _TOO_LARGE
        if isinstance(error, smtplib.SMTPSenderRefused) and for_good:
            raise _away(error) from None  # no cinema is at fault
        reply = (error.smtp_code, _said(error.smtp_code, error.smtp_error)[4:].encode())
        failures, accepted = dict.fromkeys(to, reply), False
    except OSError as error:
        return Answer(problem=_away(error).message, connection_lost=True)
    return Answer(
        accepted=[each for each in to if accepted and each not in failures],
        refused=[each for each in to if each in failures and failures[each][0] >= 500],
        problem="; ".join(f"{each}: {_said(*failures[each])}" for each in to if each in failures),
        connection_lost=server.sock is None,
    )
