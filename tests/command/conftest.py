import pytest


@pytest.fixture(autouse=True)
def isolated(outside_any_job):
    """Every test here runs outside any job."""
