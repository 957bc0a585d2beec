"""Rooms that the path names, whose members must all meet on one WebSocket server."""

import itertools

import pytest

from applications import Node
from deployment import RECIPES
from stories import keeps_sessions, loses_sessions
from users import NodeClients, NodeUser

RECIPE = RECIPES / "rooms.json"


@pytest.fixture(scope="module")
def servers(three):
    return three(Node, "rooms_server.js")


@pytest.fixture
def openings(own, tmp_path, request):
    """Rooms are placed by the hash of their names, so these are the same in every run."""
    def start(site):
        clients = own(NodeClients("rooms_client.js", site.lb, tmp_path))
        numbers = itertools.count()
        return lambda name=None: NodeUser(
            clients, room=f"café {request.node.name.lower()} {name or next(numbers)}")

    return start


def test_members_stay_together_and_late_ones_find_them(deploy, servers, openings):
    site = deploy(RECIPE, servers)
    keeps_sessions(site, openings(site), expiring=["remember"])


@pytest.mark.parametrize("fields", [{"remember": False}, {"key": ["segment:2"]}], ids=str)
def test_a_plainer_config_splits_rooms(deploy, servers, openings, fields):
    site = deploy(RECIPE, servers, **fields)
    assert loses_sessions(site, openings(site))


def test_a_room_that_never_empties_is_moved_as_a_whole(deploy, servers, openings):
    site = deploy(RECIPE, servers)
    open_room = openings(site)
    room = open_room("lobby")
    room.come_back()
    site.ctl("drain", room.home)
    room.come_back()

    site.ctl("disable", room.home)
    room.do("waitUntilClosed")
    again = open_room("lobby")
    again.come_back()
    assert again.home != room.home
