"""The official MCP SDK's server and client, over Streamable HTTP."""

import pytest

from applications import Node
from deployment import RECIPES
from stories import is_mended_by_advice, keeps_sessions, loses_sessions
from users import NodeClients, NodeUser

RECIPE = RECIPES / "mcp.json"


@pytest.fixture(scope="module")
def servers(three):
    return three(Node, "mcp_server.js")


def test_sessions_and_their_streams_are_kept(deploy, servers, own, tmp_path):
    site = deploy(RECIPE, servers)
    clients = own(NodeClients("mcp_client.js", site.lb, tmp_path))
    keeps_sessions(site, lambda: NodeUser(clients), expiring=["remember"])


def test_hashing_the_id_alone_loses_sessions(deploy, servers, own, tmp_path):
    site = deploy(RECIPE, servers, remember=False)
    clients = own(NodeClients("mcp_client.js", site.lb, tmp_path))
    assert loses_sessions(site, lambda: NodeUser(clients))
    assert is_mended_by_advice(site, lambda: NodeUser(clients), "session_header_not_remembered")
