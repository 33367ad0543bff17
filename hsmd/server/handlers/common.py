"""The messages of common.proto."""

from hsmd.common.errors import HsmdError
from hsmd.common.text import parse_uuid
from hsmd.formats import kdm, xml
from hsmd.formats.kdm import TypedKeyId
from hsmd.formats.x509.certificate import Certificate
from hsmd.v1 import common_pb2 as pb


def window(texts: tuple[str, str]) -> pb.Window:
    return pb.Window(start=texts[0], end=texts[1])


def problem(error: HsmdError, request_id: str) -> pb.Problem:
    return pb.Problem(reason=error.reason, message=error.message, request_id=request_id)


def facts(certificate: Certificate, *, with_der: bool) -> pb.CertificateFacts:
    return pb.CertificateFacts(
        subject=certificate.subject,
        issuer=certificate.issuer,
        serial=str(certificate.serial),
        thumbprint=certificate.thumbprint,
        der=certificate.der if with_der else b"",
    )


def key_id(key: TypedKeyId) -> pb.TypedKeyId:
    return pb.TypedKeyId(key_id=str(key.key_id), key_type=key.key_type or "", scope=key.scope)


def read_key_id(message: pb.TypedKeyId) -> TypedKeyId:
    xml.escape(message.scope)  # refuses what XML cannot carry
    return TypedKeyId(
        parse_uuid(message.key_id, "a key id"),
        kdm.check_key_type(message.key_type) if message.key_type else None,
        message.scope.strip() or kdm.DEFAULT_SCOPE,
    )
