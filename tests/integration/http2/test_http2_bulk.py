"""Large bodies go out in batches, which must hold nothing back and favour no stream."""

import hashlib
import random
import threading

import pytest
from hyperframe import frame as frames

from harness import answer, request
from harness.certificates import tls_listener
from harness.http2_peer import INITIAL_WINDOW_SIZE, Client
from harness.slow_network import connect_narrow

WIDE = 1 << 30
# Around a TLS record, a read and a batch, with and without the 9 bytes of a frame's header.
PIECES = [size + step for size in (4096, 16384, 65536, 131072, 262144) for step in (-9, -1, 0, 1)]


@pytest.fixture(params=["plain", "tls"])
def client_of(request, proxy, authority, site):
    """client_of(upstream, protocol) starts a ringlb, and connects to it with a small buffer."""
    def start(upstream, protocol):
        secure = request.param == "tls"
        lb = proxy(upstream, top={"listeners": [tls_listener(site)]} if secure else {})
        peer = connect_narrow(lb.address, authority.client_context(protocol) if secure else None)
        if protocol != "h2":
            return peer
        client = Client(peer, {INITIAL_WINDOW_SIZE: WIDE})
        client.send(frames.WindowUpdateFrame(0, WIDE))
        return client

    return start


def send_pieces(server):
    """Gives each piece while it is being sent, and sends no more until it is asked for the next."""
    for size in PIECES:
        piece = random.Random(size).randbytes(size)
        sender = threading.Thread(target=server.send, args=[b"%x\r\n%s\r\n" % (size, piece)])
        sender.start()
        yield piece
        sender.join()


def begin_chunks(server):
    server.read_request()
    server.send(answer(headers={"Transfer-Encoding": "chunked"}, body=None))
    return server


def test_no_piece_waits_for_the_next_on_http1(scripted, client_of):
    upstream = scripted()
    client = client_of(upstream, "http/1.1")
    client.send(request())
    server = begin_chunks(upstream.accept())
    assert client.read_head().status == 200
    for piece in send_pieces(server):
        assert client.read_data(len(piece)) == piece


def test_no_piece_waits_for_the_next_on_http2(scripted, client_of):
    upstream = scripted()
    client = client_of(upstream, "h2")
    stream = client.start()
    for piece in send_pieces(begin_chunks(upstream.accept())):
        client.wait(lambda: len(stream.body) >= len(piece))
        assert stream.body == piece
        stream.body.clear()


def test_endless_streams_starve_neither_each_other_nor_a_newcomer(scripted, client_of):
    def serve(peer):
        letter = peer.read_request().target[1:].encode()
        if letter == b"s":
            return peer.send(answer(headers={"Connection": "close"}, body=b"s" * 50_000))
        peer.send(answer(body=None))
        while True:
            peer.send(letter * 100_000)

    client = client_of(scripted(serve), "h2")
    endless = {letter: client.start(f"/{letter}") for letter in "abc"}

    def next_frame_with_limit(read=client.next_frame):
        assert sum(len(stream.body) for stream in endless.values()) < 200 << 20, "one is starved"
        return read()

    client.next_frame = next_frame_with_limit
    client.wait(lambda: all(len(stream.body) > 1 << 20 for stream in endless.values()))
    assert client.ask("/s").body == b"s" * 50_000
    for letter, stream in endless.items():
        assert stream.body == letter.encode() * len(stream.body)


def test_interleaved_uploads_arrive_whole(echo, client_of):
    def digest(body):
        return hashlib.sha256(body).hexdigest().encode()

    client = client_of(echo(handler=lambda asked: answer(body=digest(asked.body))), "h2")
    dice = random.Random(1)
    bodies = [dice.randbytes(700_000 + extra) for extra in range(8)]
    streams = [client.start(method="POST", end=False) for _ in bodies]
    unsent = {stream.id: body for stream, body in zip(streams, bodies)}
    while unfinished := [stream for stream in streams if unsent[stream.id]]:
        client.wait(lambda: client.send_window and any(each.send_window for each in unfinished))
        for stream in unfinished:
            piece = unsent[stream.id][:dice.choice([1, 100, 4096, 16383, 16384, 50_000])]
            unsent[stream.id] = unsent[stream.id][client.send_some(stream, piece):]
    for stream, body in zip(streams, bodies):
        client.send_body(stream, b"")
        assert client.finish(stream).body == digest(body)
