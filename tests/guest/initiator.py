"""Raw SCSI commands from the host, each Initiator a session of its own, through libiscsi."""

import ctypes
import itertools
import select
import struct
import time
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_ubyte, c_uint, c_void_p
from dataclasses import dataclass
from typing import Self

GOOD = "GOOD"
CHECK_CONDITION = 2
NORMAL_SESSION = 2
NO_DATA, DATA_IN, DATA_OUT = range(3)

Chap = tuple[str, ...]  # a user and a secret, or nothing


class Task(ctypes.Structure):
    """The start of struct scsi_task."""

    _fields_ = (
        ("status", c_int),
        ("request", c_int * 3),
        ("cdb", c_ubyte * 16),
        ("residual_status", c_int),
        ("residual", c_size_t),
        ("error_type", c_ubyte),
        ("key", c_int),
        ("ascq", c_int),
        ("sense_specific", c_uint),
        ("data_length", c_int),
        ("data", c_void_p),
    )


class Data(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("data", c_char_p))


libiscsi = ctypes.CDLL("libiscsi.so.7")
libiscsi.iscsi_create_context.restype = c_void_p
libiscsi.iscsi_get_error.restype = c_char_p
libiscsi.scsi_create_task.restype = POINTER(Task)
libiscsi.iscsi_scsi_command_sync.restype = POINTER(Task)
numbers = itertools.count()


@dataclass(frozen=True)
class Reply:
    outcome: str  # GOOD, sense such as "7/27/07", or another status
    data: bytes
    residual: int


def cdb16(opcode: int, lba: int, count: int, flags: int = 0) -> bytes:
    return struct.pack(">BBQIxx", opcode, flags, lba, count)


class Initiator:
    def __init__(self, url: str, name: str = "", chap: Chap = (), mutual: Chap = ()) -> None:
        _, _, portal, target, lun = url.split("/")
        name = name or f"iqn.2026-12.org.example:host{next(numbers)}"
        self.lun = int(lun)
        self.slowest = 0.0  # seconds that any one command has taken
        self.context = c_void_p(libiscsi.iscsi_create_context(name.encode()))
        libiscsi.iscsi_set_targetname(self.context, target.encode())
        libiscsi.iscsi_set_session_type(self.context, NORMAL_SESSION)
        libiscsi.iscsi_set_noautoreconnect(self.context, 1)
        libiscsi.iscsi_set_timeout(self.context, 120)
        if chap:
            libiscsi.iscsi_set_initiator_username_pwd(self.context, *map(str.encode, chap))
        if mutual:
            libiscsi.iscsi_set_target_username_pwd(self.context, *map(str.encode, mutual))
        self._check(libiscsi.iscsi_connect_sync(self.context, portal.encode()) == 0)
        try:
            self._check(libiscsi.iscsi_login_sync(self.context) == 0)
        except ConnectionError:
            # Linux 6.1 lets a login that is left half done hold up its target for ever.
            libiscsi.iscsi_disconnect(self.context)
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self.is_cut_off():
            libiscsi.iscsi_logout_sync(self.context)
        libiscsi.iscsi_destroy_context(self.context)

    def is_cut_off(self) -> bool:
        """Whether the target has closed the connection."""
        poll = select.poll()
        poll.register(libiscsi.iscsi_get_fd(self.context), select.POLLRDHUP)
        return bool(poll.poll(0))

    def _check(self, succeeded: bool) -> None:
        if not succeeded:
            raise ConnectionError(libiscsi.iscsi_get_error(self.context).decode())

    def attempt(self, cdb: bytes, send: bytes = b"", receive: int = 0) -> Reply:
        direction = DATA_OUT if send else DATA_IN if receive else NO_DATA
        task = libiscsi.scsi_create_task(len(cdb), cdb, direction, len(send) or receive)
        data = ctypes.byref(Data(len(send), send)) if send else None
        start = time.monotonic()
        self._check(bool(libiscsi.iscsi_scsi_command_sync(self.context, self.lun, task, data)))
        self.slowest = max(self.slowest, time.monotonic() - start)

        done = task.contents
        outcome = f"status {done.status:#x}" if done.status else GOOD
        if done.status == CHECK_CONDITION:
            outcome = f"{done.key:X}/{done.ascq >> 8:02X}/{done.ascq & 0xFF:02X}"
        reply = Reply(outcome, ctypes.string_at(done.data, done.data_length), done.residual)
        libiscsi.scsi_free_scsi_task(task)
        return reply

    def run(self, cdb: bytes, send: bytes = b"", receive: int = 0) -> bytes:
        reply = self.attempt(cdb, send, receive)
        assert reply.outcome == GOOD, f"{cdb.hex()} ended with {reply.outcome}"
        return reply.data

    def test_unit_ready(self) -> str:
        return self.attempt(bytes(6)).outcome

    def vpd(self, page: int) -> bytes:
        return self.run(bytes([0x12, 1, page, 0, 255, 0]), receive=255)

    def size(self) -> int:
        last, block_size = struct.unpack(">QI", self.run(cdb16(0x9E, 0, 12, 0x10), receive=12))
        return int((last + 1) * block_size)

    # The rest is for 512-byte blocks.

    def read(self, lba: int, count: int = 1) -> bytes:
        return self.run(cdb16(0x88, lba, count), receive=count * 512)

    def write(self, lba: int, data: bytes) -> str:
        return self.attempt(cdb16(0x8A, lba, len(data) // 512), data).outcome

    def compare_and_write(self, lba: int, old: bytes, new: bytes) -> str:
        return self.attempt(cdb16(0x89, lba, len(old) // 512), old + new).outcome

    def unmap(self, *ranges: tuple[int, int]) -> str:
        body = b"".join(struct.pack(">QI4x", lba, count) for lba, count in ranges)
        data = struct.pack(">HH4x", len(body) + 6, len(body)) + body
        return self.attempt(struct.pack(">B6xHx", 0x42, len(data)), data).outcome

    def extended_copy(
        self, source_lba: int, lba: int, count: int, source: Self | None = None
    ) -> str:
        """Asks this LUN to copy to itself: from itself, or from the LUN of source."""
        ends = (source or self, self)
        targets = b"".join(struct.pack(">B3x20s4xI", 0xE4, e.vpd(0x83)[4:24], 512) for e in ends)
        segment = struct.pack(">BxHHH2xHQQ", 0x02, 24, 0, 1, count, source_lba, lba)
        data = struct.pack(">BBH4xII", 0, 0x18, len(targets), len(segment), 0) + targets + segment
        return self.attempt(cdb16(0x83, 0, len(data)), data).outcome
