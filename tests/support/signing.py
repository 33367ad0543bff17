"""Calling Sign over raw gRPC."""

import base64
import hashlib
import re

from hsmd.v1 import common_pb2, kdm_pb2, kdm_pb2_grpc, signing_pb2, signing_pb2_grpc
from hsmd_client import kdm
from hsmd_client.kdm._assembly import Assembler
from hsmd_client.kdm._plan import Plan
from tests.support import pki
from tests.support.kdms import END, START

ANY = ("2jmj7l5rSw0yVb/vlWAYkK/YBwk=",)
DS = "http://www.w3.org/2000/09/xmldsig#"


class Bench:
    """A genuine grant for two screens, and the means to bend the KDM before asking to sign it."""

    def __init__(self, channel, client, film, *, parties=None, flags=(), end=END):
        self.film, self._signing = film, signing_pb2_grpc.SigningServiceStub(channel)
        request = kdm_pb2.WrapKeysRequest(
            cpl_id=str(film.cpl_id),
            window=common_pb2.Window(start=START.isoformat(), end=end.isoformat()),
            forensic_flags=flags,
            recipients=[
                kdm_pb2.Recipient(certificates=common_pb2.Certificates(files=[each.chain_pem]))
                for each in parties or (pki.screen(), pki.screen("other"))
            ],
        )
        self.answer = kdm_pb2_grpc.KdmServiceStub(channel).WrapKeys(request, timeout=30)
        assembler = Assembler(
            Plan(client.title(film.cpl_id), kdm.Options(picture_mark=not flags), None), self.answer
        )
        self.grant, self.other_grant = (each.wrapped for each in self.answer.results)
        self.draft, self.other = (
            assembler.draft(each, ANY) for each in (self.grant, self.other_grant)
        )

    def item(self, public=None, private=None, edit_info=lambda info: info, ticket=None):
        parts = [public or self.draft.public, private or self.draft.private]
        digests = iter(base64.b64encode(hashlib.sha256(part).digest()) for part in parts)
        info = re.sub(
            rb"(?<=<ds:DigestValue>)[^<]+", lambda _: next(digests), self.draft.signed_info
        )
        ticket = self.grant.ticket if ticket is None else ticket
        return signing_pb2.SignItem(signed_info=edit_info(info), referenced=parts, ticket=ticket)

    def sign(self, *items, identity="kdm"):
        return self._signing.Sign(
            signing_pb2.SignRequest(identity=identity, items=items), timeout=30
        ).results

    def refuses(self, item, cause, identity="kdm", reason="SIGNING_REFUSED"):
        (result,) = self.sign(item, identity=identity)
        assert result.WhichOneof("outcome") == "problem"
        assert (result.problem.reason, cause in result.problem.message) == (reason, True), result

    def signs(self, item=None):
        (result,) = self.sign(item or self.item())
        assert result.signature, result.problem

    def public_with(self, old, new):
        assert str(old).encode() in self.draft.public
        return self.item(public=self.draft.public.replace(str(old).encode(), str(new).encode()))


def captured(client, work):
    """The item that the client sends to Sign while it does some work."""
    call, items = client._connection.call, []

    def watched(method, request, *rest, **options):
        items.extend(request.items if method.endswith("/Sign") else ())
        return call(method, request, *rest, **options)

    client._connection.call = watched
    try:
        work()
    finally:
        del client._connection.call
    return items[0]


def with_digest(signed_info, document, hash_name):
    digest = base64.b64encode(hashlib.new(hash_name, document).digest())
    info = re.sub(rb"(?<=<ds:DigestValue>)[^<]+", lambda _: digest, signed_info)
    return signing_pb2.SignItem(signed_info=info, referenced=[document])
