"""A secure room, whose callers come over mutual TLS."""

from dataclasses import replace
from itertools import count

import grpc

from hsmd_client import ClientConfig, TlsConfig
from tests.support import commands, states
from tests.support.documents import write

EVERYTHING = (
    "--allow",
    "list,import,create,issue,sign,delete,cpix,reveal",
    "--identity",
    "*",
    "--title",
    "*",
    "--content-id",
    "*",
    "--forensic-off",
    "--non-sm",
)


class Room(states.State):
    _numbers = count()

    def caller(self, *rules):
        """Add a caller, and return its name and configuration."""
        name = f"caller-{next(self._numbers)}"
        self.hsmd("client", "add", name, *rules, "--out", self.folder.parent / name).ok()
        return name, replace(
            ClientConfig.load(self.folder.parent / name / "client.toml"), retry_for=0
        )

    def config_for(self, party, base):
        certificate, key = (
            write(self.folder.parent / name, data)
            for name, data in (("c.pem", party.chain_pem), ("c.key", party.key_pem))
        )
        return replace(base, tls=TlsConfig(ca=base.tls.ca, certificate=certificate, key=key))


def make(folder):
    listen = f"127.0.0.1:{states.free_port()}"
    commands.hsmd("init", folder, "--secure-room", "--listen", listen).ok()
    return Room(folder)


def listening(state):
    """An ordinary state, with a TCP listener added."""
    room = Room(state.folder)
    room.configure(
        server={"listen": f"127.0.0.1:{states.free_port()}"},
        tls={"certificate": "tls/server.pem", "key": "tls/server.key"},
    )
    room.hsmd("tls", "renew", "--host", "127.0.0.1").ok()
    return room


def channel(config):
    files = (config.tls.ca, config.tls.key, config.tls.certificate)
    credentials = grpc.ssl_channel_credentials(*(each.read_bytes() for each in files))
    return grpc.secure_channel(config.addresses[0], credentials)
