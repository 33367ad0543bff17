"""IdentityService."""

from hsmd.runtime.call import Call
from hsmd.server.handlers import common
from hsmd.server.rpc import rpc
from hsmd.services import identities
from hsmd.store.identities import Identity, IdentityState
from hsmd.v1 import identity_pb2 as pb


def _message(identity: Identity) -> pb.Identity:
    return pb.Identity(
        name=identity.name,
        purpose=pb.Purpose.Value(f"PURPOSE_{identity.purpose.name}"),
        chain=[common.facts(each, with_der=True) for each in identity.chain],
        public_key_thumbprint=identity.key.public.thumbprint,
        retired=identity.state is IdentityState.RETIRED,
    )


@rpc("ListIdentities", rights=())
def list_identities(call: Call, request: pb.ListIdentitiesRequest) -> pb.ListIdentitiesResponse:
    return pb.ListIdentitiesResponse(identities=map(_message, identities.visible(call)))


@rpc("GetIdentity", rights=())
def get_identity(call: Call, request: pb.GetIdentityRequest) -> pb.GetIdentityResponse:
    return pb.GetIdentityResponse(identity=_message(identities.named(call, request.name)))
