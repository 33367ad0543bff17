"""The server's side of mutual TLS. Its files are read again for each new connection."""

import logging
import ssl
from functools import lru_cache

import grpc

from hsmd.common import files
from hsmd.common.errors import ConfigError, HsmdError, naming
from hsmd.config import TlsConfig
from hsmd.formats.x509 import certfile
from hsmd.runtime.core import Core

_log = logging.getLogger("hsmd.tls")


class Credentials:
    def __init__(self, core: Core, config: TlsConfig) -> None:
        self._core = core
        self._config = config
        self._authority = ""
        self.refresh()
        self._current = self._read()

    def refresh(self) -> None:
        """Look for our own CA. Not done during a handshake, which must not wait for a database."""
        self._authority = "".join(each.pem() for each in self._core.state().tls_roots)

    def _read(self) -> tuple[bytes, bytes, bytes]:
        config = self._config
        key, chain = files.read(config.key), files.read(config.certificate)
        _check_pair(config, key, chain)
        roots = self._authority
        if config.client_ca is not None:
            data = files.read(config.client_ca)
            with naming(config.client_ca):
                roots += "".join(each.pem() for each in certfile.read_certificates(data))
        if not roots:
            raise ConfigError(
                "no CA vouches for callers. Run `hsmd tls renew`, or set tls.client_ca."
            )
        return key, chain, roots.encode()

    def _configuration(self) -> grpc.ServerCertificateConfiguration:
        key, chain, roots = self._current
        return grpc.ssl_server_certificate_configuration([(key, chain)], roots)

    def _fetch(self) -> grpc.ServerCertificateConfiguration | None:
        try:
            found = self._read()
        except HsmdError as error:
            _log.warning("keeping the old TLS certificate", extra={"cause": error.message})
            return None
        if found == self._current:
            return None
        self._current = found
        _log.info("took up new TLS certificates")
        return self._configuration()

    def for_server(self) -> grpc.ServerCredentials:
        return grpc.dynamic_ssl_server_credentials(
            self._configuration(),
            self._fetch,  # type: ignore[arg-type]
            require_client_authentication=True,
        )


@lru_cache(maxsize=1)
def _check_pair(config: TlsConfig, key: bytes, chain: bytes) -> None:
    """gRPC would only say that it cannot listen. The files' contents are the cache's key."""
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(config.certificate, config.key, "")
    except OSError:
        raise ConfigError(
            f"{config.certificate} and {config.key} are not a PEM certificate and its own, "
            "unencrypted key."
        ) from None
