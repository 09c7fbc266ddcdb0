"""`lunmap serve` and what well-behaved NBD clients never send."""

import errno
import random
import socket
import struct
from contextlib import closing, suppress

import pytest
from conftest import KIB, MIB, TIMEOUT, wait_until

SIZE = 64 * MIB
EXPORT_NAME, ABORT, LIST, STARTTLS, INFO, GO, STRUCTURED, LIST_META, SET_META = (
    1,
    2,
    3,
    *range(5, 11),
)
ACK, UNSUPPORTED, INVALID, UNKNOWN = 1, 2**31 + 1, 2**31 + 3, 2**31 + 6
READ, WRITE, DISCONNECT, FLUSH, TRIM, CACHE, ZERO, STATUS = range(8)


def string(text):
    return struct.pack(">I", len(text)) + text


def contexts(name, *queries):
    return string(name) + struct.pack(">I", len(queries)) + b"".join(map(string, queries))


def request(command, offset=0, length=0, flags=0, cookie=7):
    return struct.pack(">IHHQQI", 0x25609513, flags, command, cookie, offset, length)


class Client(closing):
    def __init__(self, path, flags=3):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(TIMEOUT)
        self.socket.connect(str(path))
        self.send = self.socket.sendall
        self.input = self.socket.makefile("rb")
        super().__init__(self)
        assert self.input.read(18) == b"NBDMAGICIHAVEOPT\0\3"
        self.send(struct.pack(">I", flags))

    def close(self):
        self.input.close()
        self.socket.close()

    def unpack(self, layout):
        return struct.unpack(layout, self.input.read(struct.calcsize(layout)))

    def ask(self, option, data=b""):
        self.send(b"IHAVEOPT" + struct.pack(">I", option) + string(data))

    def option(self, option, data=b""):
        """Returns the last reply's type, and the data of all."""
        self.ask(option, data)
        parts = []
        while True:
            _, answered, kind, length = self.unpack(">QIII")
            assert answered == option
            parts.append(self.input.read(length))
            if kind == ACK or kind >= 2**31:
                return kind, parts

    def go(self):
        assert self.option(GO, string(b"d") + bytes(2))[0] == ACK
        return self

    def error_of(self, message):
        self.send(message)
        magic, error, cookie = self.unpack(">IIQ")
        assert (magic, cookie) == (0x67446698, 7)
        return error

    def chunk(self, message):
        self.send(message)
        magic, flags, kind, cookie, length = self.unpack(">IHHQI")
        assert (magic, flags, cookie) == (0x668E33EF, 1, 7)
        return kind, self.input.read(length)

    def is_hung_up_on(self):
        with suppress(ConnectionResetError):
            return self.input.read(1) == b""
        return True


@pytest.fixture
def server(served):
    served("disk add d", served.file("d.img", SIZE, b"\1" * 4 * KIB))
    return served


def is_open(lunmap):
    return lunmap.json("dm ls")["devices"][0]["open"]


def test_bad_options_are_refused_and_the_talk_goes_on(server):
    with Client(server.socket) as client:
        for option, data, refusal in [
            (STARTTLS, b"", UNSUPPORTED),
            (99, b"x" * 1000, UNSUPPORTED),
            (LIST, b"x", INVALID),
            (STRUCTURED, b"x", INVALID),
            (GO, b"", INVALID),
            (GO, b"\xff\xff\xff\xffd\0\0", INVALID),
            (GO, string(b"d") + b"\0\5", INVALID),
            (GO, string(b"d") + bytes(3), INVALID),
            (GO, string(b"d\0e") + bytes(2), INVALID),
            (GO, string(b"d" * 5000) + bytes(2), INVALID),
            (GO, string(b"\xff") + bytes(2), UNKNOWN),
            (GO, string(bytes(server.directory / "d.img")) + bytes(2), UNKNOWN),
            (LIST_META, string(b"d") + b"\xff" * 4, INVALID),
            (SET_META, contexts(b"d", b"base:allocation"), INVALID),
        ]:
            assert client.option(option, data)[0] == refusal, (option, data)
        assert b"missing" in client.option(INFO, string(b"missing") + bytes(2))[1][0]
        assert client.option(INFO, string(b"d") + bytes(2))[0] == ACK
        assert not is_open(server)
        assert client.option(ABORT)[0] == ACK
        assert client.is_hung_up_on()


def test_an_old_client_gets_padding_and_simple_replies(server):
    with Client(server.socket, flags=0) as client:
        client.ask(EXPORT_NAME, b"d")
        size, _, padding = client.unpack(">QH124s")
        assert (size, padding) == (SIZE, bytes(124))
        assert client.error_of(request(READ, 4 * KIB - 3, 6)) == 0
        assert client.input.read(6) == b"\1\1\1\0\0\0"


def test_bad_requests_fail_alone_and_change_nothing(server):
    before = server.read("d")
    with Client(server.socket).go() as client:
        for message, error in [
            (request(WRITE, SIZE - 1, 2) + b"xx", errno.ENOSPC),
            (request(WRITE, 2**64 - 1, 2) + b"xx", errno.ENOSPC),
            (request(WRITE, 0, 2, flags=1 << 9) + b"xx", errno.EINVAL),
            (request(ZERO, 0, 2**32 - 1), errno.ENOSPC),
            (request(ZERO, 0, 512, flags=1 << 4), errno.EINVAL),
            (request(TRIM, 0, SIZE + 1), errno.EINVAL),
            (request(READ, SIZE, 1), errno.EINVAL),
            (request(READ, 0, 32 * MIB + 1), errno.EINVAL),
            (request(FLUSH, 0, 512), errno.EINVAL),
            (request(CACHE, 0, 512), errno.EINVAL),
            (request(STATUS, 0, 512), errno.EINVAL),
            (request(WRITE), 0),
            (request(FLUSH), 0),
        ]:
            assert client.error_of(message) == error, message
    for message in bytes(28), request(WRITE, 0, 32 * MIB + 1), request(WRITE, 0, 512) + b"cut":
        with Client(server.socket).go() as client:
            client.send(message)
            client.socket.shutdown(socket.SHUT_WR)
            assert client.is_hung_up_on()
    assert server.read("d") == before


def test_a_read_only_server_refuses_every_change(server):
    second = server.directory / "second"
    server.start("serve --read-only --socket", second)
    wait_until(second.exists)
    with Client(second).go() as client:
        for message in request(WRITE, 0, 1) + b"x", request(TRIM, 0, 512), request(ZERO, 0, 512):
            assert client.error_of(message) == errno.EPERM
    assert server.read("d")[:512] == b"\1" * 512


def test_block_status_keeps_to_the_range_and_to_its_export(server):
    for name, expected in [
        (b"d", (5, struct.pack(">5I", 1, 4 * KIB - 100, 0, 900, 3))),
        (b"other", (0x8001, struct.pack(">IH", errno.EINVAL, 0))),
    ]:
        with Client(server.socket) as client:
            assert client.option(STRUCTURED)[0] == ACK
            assert client.option(SET_META, contexts(name, b"x:y", b"base:allocation"))[0] == ACK
            assert client.go().chunk(request(STATUS, 100, 4 * KIB + 800)) == expected


def test_requests_sent_before_a_disconnect_are_all_answered(server):
    data = random.Random(1).randbytes(500 * 333)
    writes = (request(WRITE, at, 333, cookie=at) + data[at:][:333] for at in range(0, 166500, 333))
    with Client(server.socket).go() as client:
        client.send(b"".join(writes) + request(DISCONNECT))
        replies = [client.unpack(">IIQ")[1:] for _ in range(500)]
        assert sorted(replies) == [(0, at) for at in range(0, len(data), 333)]
        assert client.is_hung_up_on()
    assert server.read("d")[: len(data)] == data


def test_a_deaf_or_vanished_client_harms_no_other(server):
    with Client(server.socket).go() as other:
        with Client(server.socket).go() as deaf:
            deaf.send(request(READ, 0, 32 * MIB) * 200)
            assert deaf.error_of(b"") == 0
            assert other.error_of(request(WRITE, 0, 1) + b"x") == 0
        for _ in range(20):
            with Client(server.socket).go() as hasty:
                hasty.send((request(WRITE, MIB, 512) + bytes(512)) * 64)
        assert other.error_of(request(FLUSH)) == 0
    wait_until(lambda: not is_open(server))


def test_random_bytes_end_only_their_own_connection(server):
    chance = random.Random(2)
    for _ in range(300):
        with Client(server.socket) as client:
            data = bytearray(contexts(b"d", b"base:allocation", b"base:"))
            data[chance.randrange(len(data))] = chance.choice([0, 1, 255])
            client.option(chance.randrange(LIST, SET_META + 2), data[: chance.randrange(40)])
            client.send(chance.randbytes(28))
            assert client.is_hung_up_on()
    with Client(server.socket).go() as client:
        assert client.error_of(request(FLUSH)) == 0
