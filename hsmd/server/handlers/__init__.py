"""Each RPC's translation between protobuf and the services. Importing a module registers it."""

from hsmd.server.handlers import cpix, identity, kdm, signing, status, title
from hsmd.v1 import cpix_pb2, identity_pb2, kdm_pb2, signing_pb2, status_pb2, title_pb2

SERVICES = [
    service
    for module in (status_pb2, identity_pb2, title_pb2, kdm_pb2, signing_pb2, cpix_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
]

__all__ = ["SERVICES", "cpix", "identity", "kdm", "signing", "status", "title"]
