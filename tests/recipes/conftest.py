"""Adds the recipes, and servers that a file's tests share, to the integration tests' fixtures."""

import contextlib

import pytest

pytest.register_assert_rewrite("harness", "applications", "deployment", "stories", "users")
pytest_plugins = ["harness.fixtures"]


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    """three(kind, *arguments) gives servers named a, b and c, which last until the file is done."""
    with contextlib.ExitStack() as started:
        yield lambda kind, *arguments: [
            started.enter_context(contextlib.closing(
                kind(name, tmp_path_factory.mktemp(name), *arguments))) for name in "abc"]


@pytest.fixture
def deploy(ringlb):
    """deploy(path, servers, **fields) gives a Deployment. Pool `fields` are for spoiling it."""
    from deployment import Deployment  # only now, so that its assertions are rewritten

    return lambda *arguments, **fields: Deployment(ringlb, *arguments, **fields)
