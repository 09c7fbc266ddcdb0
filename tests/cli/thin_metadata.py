"""Finds and changes the blocks of thin metadata in a file, as a failing disk or a kernel might."""

import struct
import subprocess
from pathlib import Path

BLOCK = 4096
SUPER_SALT, NODE_SALT, BITMAP_SALT = 160774, 121107, 240779
FLAGS, DATA_MAP, ROOTS_TREE, DETAILS_TREE = 4, 64, 320, 328
NODE_HEADER = 32


def checksum(block: bytes | bytearray, salt: int) -> int:
    crc = 0xFFFFFFFF
    for byte in block[4:]:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc ^ salt


class Metadata:
    def __init__(self, path: Path, start: int = 0) -> None:
        self.path = path
        self.start = start

    def read(self, address: int) -> bytearray:
        with self.path.open("rb") as file:
            file.seek(self.start + address * BLOCK)
            return bytearray(file.read(BLOCK))

    def write(self, address: int, block: bytes | bytearray) -> None:
        with self.path.open("r+b") as file:
            file.seek(self.start + address * BLOCK)
            file.write(block)

    def edit(self, address: int, salt: int, offset: int, data: bytes) -> None:
        """Changes a block, and keeps its checksum right."""
        block = self.read(address)
        block[offset : offset + len(data)] = data
        struct.pack_into("<I", block, 0, checksum(block, salt))
        self.write(address, block)

    def damage(self, address: int) -> None:
        self.write(address, b"\xa5" * BLOCK)

    def pointer(self, offset: int) -> int:
        """A field of the superblock."""
        return int(struct.unpack_from("<Q", self.read(0), offset)[0])

    def entries(self, address: int, field: int = 0) -> dict[int, int]:
        """A node's keys, each with the word of its value that starts at this byte."""
        node = self.read(address)
        count, capacity, size = struct.unpack_from("<III", node, 16)
        values = NODE_HEADER + 8 * capacity + field
        keys = struct.unpack_from(f"<{count}Q", node, NODE_HEADER)
        return {k: struct.unpack_from("<Q", node, values + i * size)[0] for i, k in enumerate(keys)}

    def root(self, thin_id: int) -> int:
        return self.entries(self.pointer(ROOTS_TREE))[thin_id]

    def mark_needs_check(self) -> None:
        self.edit(0, SUPER_SALT, FLAGS, b"\x01")

    def leak(self, first: int) -> None:
        """Gives four free data blocks, from a multiple of four, a count of 1."""
        bitmap = self.entries(self.pointer(DATA_MAP + 16))[0]
        self.edit(bitmap, BITMAP_SALT, 16 + first // 4, b"\xaa")

    def restore(self, data_blocks: int, devices: str) -> None:
        """Replaces it all with what thin_restore makes of these <device> elements."""
        xml = self.path.with_suffix(".xml")
        xml.write_text(
            f'<superblock uuid="" time="0" transaction="0" data_block_size="128" '
            f'nr_data_blocks="{data_blocks}">{devices}</superblock>'
        )
        subprocess.run(["/usr/sbin/thin_restore", "-q", "-i", xml, "-o", self.path], check=True)


def device(thin_id: int, data_begin: int, length: int, stamp: tuple[int, int] = (0, 0)) -> str:
    """A volume whose first blocks are mapped in one run."""
    return (
        f'<device dev_id="{thin_id}" mapped_blocks="{length}" transaction="{stamp[0]}" '
        f'creation_time="{stamp[1]}" snap_time="0"><range_mapping origin_begin="0" '
        f'data_begin="{data_begin}" length="{length}" time="0"/></device>'
    )
