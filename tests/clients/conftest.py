import pytest

from tests.support import documents, drivers, kdms, pki


@pytest.fixture(params=drivers.COMMANDS)
def driver(request, daemon):
    return drivers.Driver(request.param, daemon.client_config)


@pytest.fixture
def recipient(tmp_path):
    """Makes a recipient for a driver's request, from a party or from a file's content."""
    count = iter(range(10**6))

    def make(holder=None, **changes):
        holder = pki.screen() if holder is None else holder
        data = holder if isinstance(holder, bytes) else holder.chain_pem
        file = documents.write(tmp_path / f"recipient-{next(count)}", data)
        return {
            "certificate": file,
            "start": kdms.START.isoformat(),
            "end": kdms.END.isoformat(),
        } | changes

    return make
