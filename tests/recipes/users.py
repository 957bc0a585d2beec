"""Users who notice when their session is lost. Every application here counts a session's visits."""

import itertools
import json
import socket

from applications import APPS
from harness import DEADLINE, Peer, Process
from harness.cookie_jar import Visitor


class SessionLost(AssertionError):
    pass


class User:
    """`visit()` gives the application's {server, visits}; `leave()` ends the session."""

    ids = 1  # the sessions that ringlb counts for it

    def __init__(self):
        self.home, self.visits = None, 0
        self.come_back()

    def come_back(self):
        seen = self.visit()
        self.home = self.home or seen.get("server")
        self.visits += 1
        if (seen.get("server"), seen.get("visits")) != (self.home, self.visits):
            raise SessionLost(f"visit {self.visits} to {self.home} found {seen}")


class WebUser(User):
    """Looks at `page`, logs in, which changes the session's id, and follows the links it gets."""

    def __init__(self, lb, page="/", cookies=True):
        self.browser, self.link, self.cookies = Visitor(lb), page, cookies
        self.ids = 1 if cookies else 2  # only a companion cookie shows that an id has been replaced
        super().__init__()
        anonymous = self.load()
        logged_in = self.load("?do=login")
        self.visits += 2
        self.come_back()
        assert logged_in["id"] != anonymous["id"]

    def load(self, query=""):
        response, keep_cookies = self.browser.fetch(self.link + query)
        assert response.status == 200, response
        if self.cookies:
            keep_cookies()
        self.link = response.json.get("link", self.link)
        return response.json

    def visit(self):
        return self.load()

    def leave(self):
        assert self.load("?do=logout")["server"] == self.home


class NodeClients(Process):
    """A Node.js process that holds many instances of a real client: see apps/clients.js."""

    def __init__(self, script, lb, folder):
        ours, theirs = socket.socketpair()
        with theirs:
            super().__init__(["node", APPS / script, lb.url], folder, stdin=theirs, stdout=theirs)
        ours.settimeout(DEADLINE)
        self.channel = Peer(ours)
        self.numbers = itertools.count()

    def call(self, number, action, **options):
        self.channel.send(json.dumps({"number": number, "action": action, **options}) + "\n")
        return json.loads(self.channel.read_until(b"\n"))

    def close(self):
        super().close()
        self.channel.close()


class NodeUser(User):
    def __init__(self, clients, **options):
        self.clients, self.number = clients, next(clients.numbers)
        if "error" in (reply := clients.call(self.number, "arrive", **options)):
            raise SessionLost(reply["error"])
        super().__init__()

    def visit(self):
        return self.clients.call(self.number, "visit")

    def do(self, action):
        assert self.clients.call(self.number, action) == {}

    def leave(self):
        self.do("leave")
