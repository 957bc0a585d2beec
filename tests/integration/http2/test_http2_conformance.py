"""Frames that RFC 9113 and RFC 7541 require a server to take or to refuse: the kinds that h2spec
tries. Closed streams are in test_http2_endings.py, and malformed messages in test_http2_limits.py.
"""

import struct

from harness import connect
from harness.certificates import tls_listener
from harness.http2_peer import (COMPRESSION_ERROR, FLOW_CONTROL_ERROR, FRAME_SIZE,
                                FRAME_SIZE_ERROR, PROTOCOL_ERROR, STREAM_CLOSED, Client)

DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS, PUSH, PING, GOAWAY, WINDOW_UPDATE, MORE = range(10)
END_STREAM, ACK, END_HEADERS, PADDED, HAS_PRIORITY = 1, 1, 4, 8, 32
WHOLE = END_STREAM | END_HEADERS
GET = b"\x82\x86\x84\x01\x01a"  # GET http://a/
POST = b"\x83" + GET[1:]
FIELD = b"\x00\x01x\x01y"
LARGEST = 2**31 - 1


def frame(kind, flags, stream, payload=b""):
    return len(payload).to_bytes(3, "big") + struct.pack("!BBI", kind, flags, stream) + payload


def word(number):
    return struct.pack("!I", number)


def setting(name, value):
    return frame(SETTINGS, 0, 0, struct.pack("!HI", name, value))


def ask(block=GET, stream=1):
    return frame(HEADERS, WHOLE, stream, block)


OPEN = frame(HEADERS, END_HEADERS, 1, POST)
UNFINISHED = frame(HEADERS, END_STREAM, 1, GET)
ENDED = frame(HEADERS, WHOLE, 1, b"\x82\x86\x04\x05/hold\x01\x01a")

ANSWERED = {
    "an unknown frame": frame(22, 0, 0, b"any") + ask(),
    "an unknown setting": setting(255, 1) + ask(),
    "unknown flags": frame(PING, 0x16, 0, bytes(8)) + ask(),
    "the reserved bit": ask(stream=2**31 + 1),
    "an unasked acknowledgement": frame(PING, ACK, 0, b"unwanted") + ask(),
    "priority on a higher idle stream": frame(PRIORITY, 0, 3, bytes(5)) + ask(),
    "priority after the request": ask() + frame(PRIORITY, 0, 1, bytes(5)),
    "priority in a head": frame(HEADERS, WHOLE | HAS_PRIORITY, 1, bytes(5) + GET),
    "a window after the request": setting(4, 0) + ask() + frame(WINDOW_UPDATE, 0, 1, word(9999)),
    "a window by settings": setting(4, 0) + ask() + setting(4, 9999),
    "a padded head": frame(HEADERS, WHOLE | PADDED, 1, b"\x03" + GET + bytes(3)),
    "continuations": UNFINISHED + frame(MORE, 0, 1, FIELD) + frame(MORE, END_HEADERS, 1, FIELD),
    "the largest frame": OPEN + frame(DATA, END_STREAM, 1, bytes(FRAME_SIZE)),
    "padded data": OPEN + frame(DATA, END_STREAM | PADDED, 1, b"\x02data\0\0"),
    "trailers": OPEN + frame(DATA, 0, 1, b"data") + ask(FIELD),
    "changes of table size": ask(b"\x20\x3f\xe1\x1f" + GET),
    "a head cut within a field":
        frame(HEADERS, END_STREAM, 1, GET[:4]) + frame(MORE, END_HEADERS, 1, GET[4:]),
    "every setting": b"".join(map(setting, range(1, 7), [4096, 1, 100, 65535, FRAME_SIZE, 100]))
    + ask(),
    "an exclusive dependency": frame(PRIORITY, 0, 3, word(2**31 + 1) + b"\xff") + ask(),
    "an empty field from the static table": ask(GET + b"\xba"),
    "a field from the dynamic table": ask(GET + b"\x40\x01x\x01y\xbe"),
    "a Huffman-coded field": ask(GET + b"\x00\x81\x1f\x81\x1f"),
    "a field that is never indexed": ask(GET + b"\x10\x01x\x01y"),
}

REFUSED = {
    PROTOCOL_ERROR: {
        "data on an idle stream": frame(DATA, END_STREAM, 1, b"data"),
        "a reset of an idle stream": frame(RST_STREAM, 0, 1, word(8)),
        "a window on an idle stream": frame(WINDOW_UPDATE, 0, 1, word(1)),
        "a continuation on an idle stream": frame(MORE, END_HEADERS, 1, GET),
        "a continuation after a whole head": ENDED + frame(MORE, END_HEADERS, 1, FIELD),
        "a continuation after a reset":
            OPEN + frame(RST_STREAM, 0, 1, word(8)) + frame(MORE, END_HEADERS, 1, FIELD),
        "a continuation on stream 0": UNFINISHED + frame(MORE, END_HEADERS, 0, FIELD),
        "data within a head": UNFINISHED + frame(DATA, END_STREAM, 1, b"data"),
        "a head within a head": UNFINISHED + ask(stream=3),
        "priority within a head": UNFINISHED + frame(PRIORITY, 0, 1, bytes(5)),
        "an unknown frame within a head": UNFINISHED + frame(22, 0, 0, b"any"),
        "an even stream": ask(stream=2),
        "a lower stream": ask(stream=5) + ask(stream=3),
        "a head on stream 0": ask(stream=0),
        "data on stream 0": frame(DATA, 0, 0, b"data"),
        "priority on stream 0": frame(PRIORITY, 0, 0, bytes(5)),
        "a reset of stream 0": frame(RST_STREAM, 0, 0, word(8)),
        "settings on a stream": frame(SETTINGS, 0, 1),
        "a ping on a stream": frame(PING, 0, 1, bytes(8)),
        "a goaway on a stream": frame(GOAWAY, 0, 1, bytes(8)),
        "too much padding in data": OPEN + frame(DATA, PADDED, 1, b"\x06data"),
        "too much padding in a head": frame(HEADERS, WHOLE | PADDED, 1, b"\x09" + GET),
        "push set to 2": setting(2, 2),
        "too small a frame size": setting(5, FRAME_SIZE - 1),
        "too large a frame size": setting(5, 2**24),
        "a connection window of 0": frame(WINDOW_UPDATE, 0, 0, word(0)),
        "a stream window of 0": OPEN + frame(WINDOW_UPDATE, 0, 1, word(0)),
        "a head that depends on itself":
            frame(HEADERS, WHOLE | HAS_PRIORITY, 1, word(1) + b"\xff" + GET),
        "a priority that depends on itself": frame(PRIORITY, 0, 1, word(1) + b"\xff"),
        "a second head that does not end the stream": OPEN + frame(HEADERS, END_HEADERS, 1, FIELD),
        "a pseudo-field in trailers": OPEN + ask(b"\x83"),
        "a push": OPEN + frame(PUSH, END_HEADERS, 1, word(2) + GET),
    },
    STREAM_CLOSED: {
        "data after the end": ENDED + frame(DATA, END_STREAM, 1, b"data"),
        "a head after the end": ENDED + ENDED,
    },
    FRAME_SIZE_ERROR: {
        "too much data": OPEN + frame(DATA, END_STREAM, 1, bytes(FRAME_SIZE + 1)),
        "too long a head": ask(GET + FIELD * 4000),
        "a short priority": OPEN + frame(PRIORITY, 0, 1, bytes(4)),
        "a short reset": OPEN + frame(RST_STREAM, 0, 1, bytes(3)),
        "short settings": frame(SETTINGS, 0, 0, bytes(3)),
        "an acknowledgement with settings": frame(SETTINGS, ACK, 0, bytes(6)),
        "a short ping": frame(PING, 0, 0, bytes(6)),
        "a short window": frame(WINDOW_UPDATE, 0, 0, bytes(3)),
    },
    FLOW_CONTROL_ERROR: {
        "too wide a first window": setting(4, LARGEST + 1),
        "too wide a connection window": frame(WINDOW_UPDATE, 0, 0, word(LARGEST)),
        "too wide a stream window": OPEN + frame(WINDOW_UPDATE, 0, 1, word(LARGEST)),
    },
    COMPRESSION_ERROR: {
        "a field that is cut short": ask(b"\x40"),
        "index 0": ask(GET + b"\x80"),
        "an index beyond the table": ask(GET + b"\xc6"),
        "a name beyond the table": ask(GET + b"\x7f\x07\x00"),
        "a table size after a field": ask(GET + b"\x21"),
        "too large a table": ask(b"\x3f\xe2\x1f" + GET),
        "long Huffman padding": ask(GET + b"\x00\x01x\x82\x1f\xff"),
        "Huffman's end symbol": ask(GET + b"\x00\x01x\x84\xff\xff\xff\xff"),
        "Huffman padding of zeros": ask(GET + b"\x00\x01x\x81\x18"),
    },
}


def after_sending(lb, data):
    client = Client(lb.connect())
    stream = client.new_stream()
    client.ping()
    client.peer.send(data)
    return client, stream


def test_unusual_frames_are_taken(echo, proxy):
    lb = proxy(echo())
    for name, data in ANSWERED.items():
        client, stream = after_sending(lb, data)
        client.wait(lambda: stream.over or client.goaways)
        assert not client.goaways and stream.ended_by and stream.status == 200, name


def test_wrong_frames_get_their_error(echo, proxy):
    """Any stream error may be made a connection error: RFC 9113, 5.4.1."""
    lb = proxy(echo())
    for code, cases in REFUSED.items():
        for name, data in cases.items():
            client, stream = after_sending(lb, data)
            client.wait(lambda: stream.reset is not None or client.goaways)
            assert code in (stream.reset, *(sent for _, sent in client.goaways)), name


def test_frames_that_end_nothing_leave_the_connection_open(echo, proxy):
    lb = proxy(echo())
    client, _ = after_sending(lb, OPEN + frame(RST_STREAM, 0, 1, word(255)) +
                              frame(PRIORITY, 0, 1, bytes(5)) + frame(WINDOW_UPDATE, 0, 0, word(1)))
    client.ping()
    assert not client.goaways


def test_a_window_that_settings_made_negative_is_kept(echo, proxy):
    lb = proxy(echo())
    client, stream = after_sending(lb, setting(4, 3) + ask())
    stream.stalled = True
    client.wait(lambda: len(stream.body) == 3)
    client.peer.send(setting(4, 1) + frame(WINDOW_UPDATE, 0, 1, word(3)))
    client.wait(lambda: len(stream.body) > 3)
    client.ping()
    assert len(stream.body) == 4


def test_a_wrong_preface_after_alpn_gets_no_http1_answer(echo, proxy, authority, site):
    lb = proxy(echo(), top={"listeners": [tls_listener(site)]})
    context = authority.client_context()
    context.set_alpn_protocols(["h2"])
    with connect(lb.address, tls=context) as peer:
        peer.send(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
        assert b"HTTP/1.1" not in peer.read_to_end()
