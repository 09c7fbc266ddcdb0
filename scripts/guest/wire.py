"""Messages between the host and the agent: a line of JSON, then the byte strings it announces."""

import json
from collections.abc import Iterator
from io import BufferedIOBase
from typing import Any

Header = dict[str, Any]
Messages = Iterator[tuple[Header, list[bytes]]]


def send(stream: BufferedIOBase, header: Header, *parts: bytes) -> None:
    line = json.dumps({**header, "sizes": [len(part) for part in parts]})
    stream.write(b"".join([line.encode(), b"\n", *parts]))
    stream.flush()


def receive(stream: BufferedIOBase) -> Messages:
    """Yields messages until the other side goes away."""
    while (line := stream.readline()).endswith(b"\n"):
        header = json.loads(line)
        yield header, [stream.read(size) for size in header["sizes"]]
