"""Model servers by prompt prefix. Ours take OpenAI's requests, and cache the prefixes they see."""

import collections
import json
import threading

import pytest

from deployment import RECIPES
from harness import Scripted, answer, chunked, request
from stories import HitsLost, keeps_hits

RECIPE = RECIPES / "models.json"
CONVERSATIONS = 300
PREFIX = 2000  # how much of a prompt must be the same to be found in the cache


def prompt_of(body):
    if "prompt" in body:
        return body["prompt"]
    return "".join(content if isinstance(content, str) else content[0]["text"]
                   for content in (message["content"] for message in body["messages"]))


class ModelServer(Scripted):
    """A streamed answer pauses after its first token, until `finish` is set."""

    def __init__(self, name):
        self.cache, self.finish = set(), threading.Event()
        super().__init__(self.converse, name)

    def converse(self, peer):
        while True:
            asked = peer.read_request()
            if asked.target == "/health":
                peer.send(answer())
            elif asked.json.get("stream"):
                self.stream(peer)
            else:
                prefix = prompt_of(asked.json)[:PREFIX]
                body = json.dumps({"cached": prefix in self.cache})
                self.cache.add(prefix)
                peer.send(answer(200, {"X-Served-By": self.name}, body))

    def stream(self, peer):
        peer.send(answer(200, {"X-Served-By": self.name, "Content-Type": "text/event-stream",
                               "Transfer-Encoding": "chunked"}, b"9\r\ndata: 1\n\n\r\n"))
        self.finish.wait()
        peer.send(chunked("data: [DONE]\n\n"))

    def close(self):
        self.finish.set()
        super().close()


@pytest.fixture
def servers(own):
    return [own(ModelServer(name)) for name in "abc"]


def turn_of(number, turn, **fields):
    """A conversation's request, in one of the API's three forms. Each turn is longer."""
    document = f"You answer questions on document {number}. " + "Some text. " * 200
    if number == 0:
        document *= 200  # more than ringlb would read by default
    questions = [f"Question {n}?" for n in range(turn + 1)]
    if number % 3 == 2:
        return json.dumps({"prompt": document + "".join(questions), **fields})
    first = [{"type": "text", "text": document}] if number % 3 else document
    messages = [{"role": "user", "content": content} for content in [first, *questions]]
    return json.dumps({"model": "any", "messages": messages, **fields})


def conversations_on(site):
    turns = collections.Counter()

    def fetch(number):
        turns[number] += 1
        response = site.lb.get("/v1/chat/completions", None, "POST", turn_of(number, turns[number]))
        return response.upstream, response.json["cached"]

    return fetch


def begin_stream(site):
    client = site.lb.connect()
    client.send(request("POST", "/v1/chat/completions", None, turn_of(3, 0, stream=True)))
    head = client.read_head()
    assert client.read_data(9) == b"data: 1\n\n"
    return client, head


def test_conversations_find_their_warm_cache(deploy, servers):
    site = deploy(RECIPE, servers)
    keeps_hits(site, conversations_on(site), CONVERSATIONS)


def test_taking_turns_loses_hits(deploy, servers):
    site = deploy(RECIPE, servers, key=[], no_key="round_robin")
    with pytest.raises(HitsLost):  # with an odd number, each round begins at the other server
        keeps_hits(site, conversations_on(site), CONVERSATIONS + 1)


def test_a_busy_prefix_overflows_and_a_drain_lets_its_answers_finish(deploy, servers):
    site = deploy(RECIPE, servers)
    streams = [begin_stream(site) for _ in range(24)]
    (owner, most), (_, rest) = collections.Counter(
        head.upstream for _, head in streams).most_common()
    assert (most, rest) == (15, 9)  # 1.25 times an even share

    site.ctl("drain", owner)
    site.wait_for(owner, "active", most)
    for server in servers:
        server.finish.set()
    assert {client.read_body(head).body for client, head in streams} == {b"data: [DONE]\n\n"}
    site.wait_for(owner, "active", 0)
