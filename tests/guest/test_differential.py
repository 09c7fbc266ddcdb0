"""The same seeded work on the kernel's targets and on lunmap's gives the same content and status.

Two sets of files get the same two halves of work. The kernel does the first half on one set and
lunmap on the other, and then they change places.
"""

import hashlib
import random
import re

import pytest
from harness import KIB, MIB

SIZE = 4 * MIB
SECTORS = SIZE // 512
BLOCK = 64 * KIB
# A clone's discarded regions hold whatever the destination held, under the kernel.
CLONE_DISCARDS_FROM = 3 * MIB

FILLED = ("base", "origin", "source")
BLANK = {"meta": 2 * MIB, "data": 32 * MIB, "cow": 8 * MIB, "log": 4 * KIB}
BLANK |= dict.fromkeys(("era_meta", "clone_meta"), MIB)
BLANK |= dict.fromkeys(("era_data", "dest", "leg0", "leg1", "stripe0", "stripe1"), SIZE)

POOL = f"0 {BLANK['data'] // 512} thin-pool {{meta}} {{data}} 128 0"
TABLES = {
    "thin0": "thin {pool} 0",
    "thin1": "thin {pool} 1 {base}",
    "snap": "snapshot {origin} {cow} P 16",
    "live": "snapshot-origin {origin}",
    "era": "era {era_meta} {era_data} 128",
    "clone": "clone {clone_meta} {dest} {source} 128 1 no_hydration",
    "mirror": "mirror disk 2 {log} 1024 2 {leg0} 0 {leg1} 0",
    "striped": "striped 2 24 {stripe0} 0 {stripe1} 0",
}
SIZES = dict.fromkeys(TABLES, SIZE) | {"striped": SIZE // (48 * 512) * 48 * 512}
# Words that depend on tree shape, device numbers, the file system or the number of activations.
FREE_WORDS = {"thin-pool": {4, 8}, "era": {4, 5}, "clone": {4}}


class Kernel:
    def __init__(self, guest, kernel, folder):
        self.guest, self.kernel, self.tool = guest, kernel, "dmsetup"
        names = [*FILLED, *BLANK]
        loops = guest.run(f"for f in {' '.join(names)}; do losetup -f --show {folder}/$f; done")
        self.words = dict(zip(names, loops.split(), strict=True)) | {"pool": "/dev/mapper/pool"}

    def target(self, name):
        return f"-n /dev/mapper/{name}"

    def read(self, name):
        return f"dd if=/dev/mapper/{name} bs=1M iflag=direct status=none"

    def snapshot(self, message):
        return f"dmsetup suspend thin0; dmsetup message pool 0 {message}; dmsetup resume thin0"

    def close(self):
        self.kernel.release()


class Lunmap:
    def __init__(self, guest, folder):
        self.guest, self.tool = guest, f"lunmap --state {folder}/state dm"
        self.state = f"--state {folder}/state"
        self.socket = f"{folder}/nbd.sock"
        self.words = {name: f"{folder}/{name}" for name in (*FILLED, *BLANK)} | {"pool": "@pool"}
        self.server = guest.start(f"exec lunmap {self.state} serve --socket {self.socket}")
        guest.wait_until(f"test -S {self.socket} -a -S {folder}/state/control.sock")

    def target(self, name):
        return f"nbd+unix:///{name}?socket={self.socket}"

    def read(self, name):
        return f"lunmap {self.state} copy @{name} -"

    def snapshot(self, message):
        return f"{self.tool} message pool 0 {message}"

    def close(self):
        self.server.stop()


def random_request(rng, name, content, backing):
    """Applies one request to the model, and returns it as a qemu-io command."""
    if name in ("thin0", "thin1", "clone") and rng.random() < 0.15:
        lowest = CLONE_DISCARDS_FROM if name == "clone" else 0
        start = rng.randrange(lowest, SIZE - 3 * BLOCK, BLOCK)
        end = start + rng.randint(1, 3) * BLOCK
        content[start:end] = backing[start:end]
        return f"discard {start} {end - start}"
    length = rng.choice((512, 4 * KIB, BLOCK, 100 * KIB))
    start = rng.randrange(0, len(content) - length, rng.choice((512, BLOCK)))
    value = rng.randrange(256) if rng.random() < 0.9 else 0
    content[start : start + length] = bytes([value]) * length
    return f"write {f'-P {value}' if value else '-z'} {start} {length}"


def plan_half(rng, model, backing, snapshot_id):
    """Returns two rounds of requests, between which thin0 is snapshotted."""
    rounds = []
    for _ in range(2):
        if rounds:
            model[f"thin{snapshot_id}"] = model["thin0"].copy()
        rounds.append(
            {
                name: [random_request(rng, name, model[name], backing[name]) for _ in range(25)]
                for name in TABLES
            }
        )
    return rounds


def create(side, name, table):
    return f"{side.tool} create {name} --table '{table.format(**side.words)}'"


def activate(side, is_first):
    commands = [create(side, "pool", POOL)]
    if is_first:
        commands += [f"{side.tool} message pool 0 create_thin {id}" for id in (0, 1)]
    commands += [create(side, n, f"0 {SIZES[n] // 512} {table}") for n, table in TABLES.items()]
    side.guest.run("\n".join(commands))
    side.guest.wait_until(f"{side.tool} status mirror | grep -q ' 8/8 '")


def send(side, requests):
    script = "".join(
        f"open -d unmap -o driver=raw {side.target(name)}\n" + "\n".join(commands) + "\nclose\n"
        for name, commands in requests.items()
    )
    output = side.guest.run("qemu-io 2>&1", script)
    done = re.findall(r"(?:wrote|discard) (\d+)/\1 bytes", output)
    assert len(done) == sum(map(len, requests.values())), output


def comparable(line):
    words = re.sub(r"/srv/\S+|\d+:\d+", "DEV", line).split()
    return [word for index, word in enumerate(words) if index not in FREE_WORDS.get(words[2], ())]


def checked_length(name):
    return CLONE_DISCARDS_FROM if name == "clone" else SIZES.get(name, SIZE)


def run_half(side, rounds, snapshot_ids, model):
    """Does the work, compares the content with the model, and returns the status lines."""
    activate(side, is_first=len(snapshot_ids) == 1)
    send(side, rounds[0])
    side.guest.run(side.snapshot(f"create_snap {snapshot_ids[-1]} 0"))
    send(side, rounds[1])
    for id in snapshot_ids:
        side.guest.run(create(side, f"thin{id}", f"0 {SECTORS} thin {{pool}} {id}"))

    for name, content in model.items():
        length = checked_length(name)
        digest = side.guest.run(
            f"{side.read(name)} >/run/copy; head -c {length} /run/copy | md5sum"
        )
        assert digest.split()[0] == hashlib.md5(content[:length]).hexdigest(), name

    lines = side.guest.run(f"for n in pool {' '.join(model)}; do {side.tool} status $n; done")
    side.close()
    return [comparable(line) for line in lines.splitlines()]


@pytest.mark.slow
def test_both_sides_agree_and_take_over_from_each_other(guest, kernel):
    rng = random.Random(1)
    data = rng.randbytes(SIZE)
    guest.put("/srv/seed", data)
    for folder in ("/srv/one", "/srv/two"):
        copies = [f"cp /srv/seed {name}" for name in FILLED]
        blanks = [f"truncate -s {size} {name}" for name, size in BLANK.items()]
        guest.run("\n".join([f"mkdir {folder}; cd {folder}", *copies, *blanks]))

    backing = {n: data if n in ("thin1", "snap", "live", "clone") else bytes(SIZE) for n in TABLES}
    model = {name: bytearray(backing[name][: SIZES[name]]) for name in TABLES}
    for ids, theirs, ours in (([2], "/srv/one", "/srv/two"), ([2, 3], "/srv/two", "/srv/one")):
        rounds = plan_half(rng, model, backing, ids[-1])
        expected = run_half(Kernel(guest, kernel, theirs), rounds, ids, model)
        assert run_half(Lunmap(guest, ours), rounds, ids, model) == expected
        guest.run(f"thin_check -q {ours}/meta; era_check -q {ours}/era_meta")
