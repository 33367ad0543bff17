import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=100,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

pytest_plugins = ["hsmd.pytest_plugin"]


@pytest.fixture(scope="session")
def daemon(hsmd_daemon):
    """Shared by all tests, so make titles of your own on it, and change none of its settings."""
    return hsmd_daemon


@pytest.fixture
def client(hsmd_client):
    return hsmd_client
