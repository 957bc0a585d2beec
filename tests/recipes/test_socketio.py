"""Socket.IO's server and client: long polling, the upgrade from it, and WebSocket alone."""

import itertools
import json

import pytest

from applications import Node
from deployment import PACKAGED, RECIPES
from harness.cookie_jar import Visitor
from stories import keeps_sessions, loses_sessions
from users import NodeClients, NodeUser

RECIPE = RECIPES / "socketio.json"
TRANSPORTS = [["polling"], ["polling", "websocket"], ["websocket"]]


class SocketUser(NodeUser):
    def __init__(self, clients, transports, cookies, pinned):
        self.transport = transports[-1]
        self.ids = int(pinned or "polling" in transports)  # a bare WebSocket gets no `io` cookie
        super().__init__(clients, transports=transports, withCredentials=cookies)

    def visit(self):
        seen = super().visit()
        assert "error" in seen or seen["transport"] == self.transport
        return seen


@pytest.fixture(scope="module")
def servers(three):
    return three(Node, "socketio_server.js")


@pytest.fixture
def arrivals(own, tmp_path):
    def start(site, cookies, pinned=False):
        clients = own(NodeClients("socketio_client.js", site.lb, tmp_path))
        # Three alike in a row, so that taking turns gives each server every kind.
        kinds = itertools.cycle(itertools.product(cookies, TRANSPORTS, range(3)))

        def arrive():
            keeps_cookies, transports, _ = next(kinds)
            return SocketUser(clients, transports, keeps_cookies, pinned)

        return arrive

    return start


def test_sessions_are_kept_with_cookies_or_without(deploy, servers, arrivals):
    site = deploy(RECIPE, servers)
    keeps_sessions(site, arrivals(site, cookies=[False, True]), expiring=["remember"])


def test_hashing_the_id_alone_loses_sessions(deploy, servers, arrivals):
    site = deploy(RECIPE, servers, key=["query:sid"])
    assert loses_sessions(site, arrivals(site, cookies=[False]))


def test_a_browsers_second_tab_joins_the_first_and_leaves_it_its_session(deploy, servers):
    site, path = deploy(RECIPE, servers), "/socket.io/?EIO=4&transport=polling"
    browsers = [Visitor(site.lb) for _ in range(12)]
    tabs = [(browser, browser.get(path)) for browser in browsers]
    site.scale_up()
    tabs += [(browser, browser.get(path)) for browser in browsers]
    site.wait_for("c", "requests", 0)
    for browser, handshake in tabs:
        sid = json.loads(handshake.text.removeprefix("0"))["sid"]
        cookie = {"Cookie": f"io={next(iter(browser.jar)).value}"}
        assert site.lb.get(f"{path}&sid={sid}", cookie, "POST", "40").text == "ok"


def test_the_packaged_config_serves_only_clients_that_keep_cookies(deploy, servers, arrivals):
    site = deploy(PACKAGED, servers)
    keeps_sessions(site, arrivals(site, cookies=[True], pinned=True), expiring=["session_idle"])
    site = deploy(PACKAGED, servers)
    assert loses_sessions(site, arrivals(site, cookies=[False]))
