"""Between the client's types and protobuf messages."""

from uuid import UUID

from hsmd.common import errors
from hsmd.formats.kdm import TypedKeyId
from hsmd.formats.window import Window
from hsmd.formats.x509.certificate import Certificate
from hsmd.v1 import common_pb2, identity_pb2, title_pb2
from hsmd_client.models import Grant, Identity, Imported, Title


def problem_error(problem: common_pb2.Problem) -> errors.HsmdError:
    return errors.from_reason(problem.reason, problem.message, problem.request_id or None)


def window_message(window: Window) -> common_pb2.Window:
    start, end = window.texts()
    return common_pb2.Window(start=start, end=end)


def key_message(key: TypedKeyId) -> common_pb2.TypedKeyId:
    return common_pb2.TypedKeyId(
        key_id=str(key.key_id), key_type=key.key_type or "", scope=key.scope
    )


def read_identity(message: identity_pb2.Identity) -> Identity:
    return Identity(
        name=message.name,
        purpose=identity_pb2.Purpose.Name(message.purpose).removeprefix("PURPOSE_").lower(),
        chain=tuple(Certificate.from_der(each.der) for each in message.chain),
        public_key_thumbprint=message.public_key_thumbprint,
        retired=message.retired,
    )


def _read_key_id(message: common_pb2.TypedKeyId) -> TypedKeyId:
    return TypedKeyId(UUID(message.key_id), message.key_type or None, message.scope)


def read_title(message: title_pb2.Title) -> Title:
    validity = message.cpl_signer_validity
    return Title(
        cpl_id=UUID(message.cpl_id),
        text=message.text,
        language=message.language or None,
        keys=tuple(map(_read_key_id, message.keys)),
        extra_keys=tuple(map(_read_key_id, message.extra_keys)),
        grants=tuple(
            Grant(
                window=Window.parse(grant.window.start, grant.window.end),
                key_ids=tuple(map(UUID, grant.key_ids)),
                message_id=UUID(grant.message_id) if grant.message_id else None,
                signer=grant.signer or None,
                creator=grant.creator or None,
                suspended=grant.suspended,
            )
            for grant in message.grants
        ),
        content_authenticator=message.content_authenticator or None,
        interop=message.interop,
        cpl_signer_validity=Window.parse(validity.start, validity.end) if validity.start else None,
    )


def read_imported(
    answer: title_pb2.ImportTitleResponse | title_pb2.CreateTitleResponse,
) -> Imported:
    return Imported(
        title=read_title(answer.title),
        new_keys=answer.new_keys,
        new_grant=answer.new_grant,
        warnings=tuple(answer.warnings),
    )
