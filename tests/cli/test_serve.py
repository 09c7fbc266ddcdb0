"""`lunmap serve` and the nbdkit plugin, through libnbd's tools and QEMU."""

import json
import os
import random
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from conftest import BUILD, GIB, KIB, MIB, TIMEOUT, wait_until

NOBODY = 65534


def run(*words):
    done = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, timeout=TIMEOUT, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def answers(url):
    return subprocess.run(["nbdinfo", url], capture_output=True, check=False).returncode == 0


def qemu_io(url, *commands):
    return run("qemu-io", "-f", "raw", *(f"-c{command}" for command in commands), url)


def url_of(path, name):
    return f"nbd+unix:///{name}?socket={path}"


def describe(url):
    return json.loads(run("nbdinfo", "--json", "--no-content", url))["exports"][0]


def data_ranges(url):
    extents = json.loads(run("nbdinfo", "--map", "--json", url))
    return [(extent["offset"], extent["length"]) for extent in extents if extent["type"] == 0]


def make_volume(lunmap):
    lunmap("pool create tank --data tank --size 64M")
    lunmap("volume create tank/vm 8G")
    return url_of(lunmap.socket, "tank/vm")


def make_disk(lunmap):
    lunmap("disk add d", lunmap.file("d.img", 8 * MIB))
    return url_of(lunmap.socket, "d")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def test_volumes_are_listed_with_every_feature(served):
    url = make_volume(served)
    listing = json.loads(run("nbdinfo", "--list", "--json", url_of(served.socket, "")))
    assert [export["export-name"] for export in listing["exports"]] == ["tank/vm"]

    export = describe(url)
    assert (export["export-size"], export["is_read_only"]) == (8 * GIB, False)
    assert all(export[f"can_{name}"] for name in ("flush", "fua", "trim", "zero", "multi_conn"))
    assert served.socket.stat().st_mode & 0o077 == 0


def test_extents_follow_writes_trims_and_zeros(served):
    url = make_volume(served)
    qemu_io(url, "write -P 1 5G 1M")
    assert data_ranges(url) == [(5 * GIB, MIB)]

    qemu_io(url, "discard 5G 256k", f"write -z -u {5 * GIB + 768 * KIB} 256k")
    assert data_ranges(url) == [(5 * GIB + 256 * KIB, 512 * KIB)]
    qemu_io(url, "write -z 5G 512k", "read -P 0 5G 512k", f"read -P 1 {5 * GIB + 512 * KIB} 256k")


def test_many_connections_write_one_device_and_it_survives_a_kill(served):
    url = make_disk(served)
    data = random.Random(1).randbytes(8 * MIB)
    run("nbdcopy", "--connections=4", "--threads=4", served.file("in", 8 * MIB, data), url)
    served.restart(kill=True)
    assert served.read("d") == data


def test_requests_need_no_alignment(served):
    url = make_disk(served)
    qemu_io(url, "write -P 7 0 4k", "write -f -P 9 100 1000", "write -z 3000 10")
    qemu_io(url, "read -P 9 100 1000", "discard 1 510")
    expected = b"\7" * 100 + b"\11" * 1000 + b"\7" * 1900 + bytes(10) + b"\7" * 1086
    assert served.read("d")[: 4 * KIB] == expected


def test_writes_within_one_sector_all_land(served):
    qemu_io(make_disk(served), *(f"aio_write -P {i + 1} {i} 1" for i in range(64)), "aio_flush")
    assert served.read("d")[:64] == bytes(range(1, 65))


def test_errors_reach_the_client(served):
    served("dm create bad --table '0 2048 error'")
    with pytest.raises(AssertionError, match="Input/output error"):
        qemu_io(url_of(served.socket, "bad"), "write 0 4k")

    served("pool create tank --data tank --size 1M")
    for name in "", "missing", "tank":
        assert not answers(url_of(served.socket, name))
    assert answers(url_of(served.socket, "bad"))


def test_an_idle_client_holds_its_device_but_not_the_server(alone):
    alone.start_owner()
    pipe = subprocess.PIPE
    argv = ["qemu-io", "-f", "raw", make_disk(alone)]
    with subprocess.Popen(argv, stdin=pipe, stdout=pipe, stderr=pipe) as client:
        wait_until(lambda: alone.json("dm ls")["devices"][0]["open"])
        assert "an NBD client" in alone.fails("disk remove d")
        alone.stop_owner()
        assert not alone.socket.exists()
        client.kill()


def test_a_second_server_joins_the_owner_and_outlives_it(served):
    make_disk(served)
    second = served.start("serve --socket second --read-only")
    url = url_of("second", "d")
    wait_until(lambda: answers(url))
    served.write("d", b"\5" * 512)

    assert describe(url)["is_read_only"]
    run("qemu-io", "-r", "-f", "raw", "-cread -P 5 0 512", url)
    served.stop_owner()
    run("qemu-io", "-r", "-f", "raw", "-cread -P 5 0 512", url)
    second.terminate()
    assert second.wait(TIMEOUT) == 0


def test_tcp_listens_on_loopback_alone(alone):
    make_disk(alone)
    port = free_port()
    server = alone.start("serve --port", port)
    wait_until(lambda: answers(f"nbd://127.0.0.1:{port}/d"))

    tables = "".join(path.read_text() for path in Path("/proc/net").glob("tcp*"))
    rows = [line.split() for line in tables.splitlines()]
    listening = [row[1] for row in rows if row[1].endswith(f":{port:04X}") and row[3] == "0A"]
    assert listening == [f"0100007F:{port:04X}"]
    assert "already in use" in alone.fails("serve --port", port)
    with socket.create_connection(("127.0.0.1", port)) as idle:
        assert idle.recv(8) == b"NBDMAGIC"
        server.terminate()
        assert server.wait(TIMEOUT) == 0


def test_only_a_dead_servers_socket_is_replaced(served):
    precious = served.file("precious", 4, b"data")
    assert "not a socket" in served.fails("serve --socket", precious)
    assert precious.read_bytes() == b"data"
    assert "another server" in served.fails("serve --socket", served.socket)

    url = make_disk(served)
    served.stop_owner(kill=True)
    served.start("serve --socket", served.socket)
    wait_until(lambda: answers(url))


@pytest.mark.parametrize(
    "words", ["", "--port 0", "--port 65536", "--port 1 --socket s", "--socket s --bind ::1"]
)
def test_misuse_is_refused(alone, words):
    alone.fails(f"serve {words}", status=2)


def test_an_unusable_path_gets_one_line(alone):
    assert "No such file" in alone.fails("serve --socket missing/socket")
    assert "bytes" in alone.fails("serve --socket", "x" * 200)
    alone.file("state", 0)
    assert "state" in alone.fails("serve --socket s")
    assert not Path("s").exists()


def test_plain_nbdkit_runs_the_plugin_without_root():
    with tempfile.TemporaryDirectory() as folder:
        for name in "lunmap", "nbdkit-lunmap-plugin.so":
            shutil.copy(BUILD / name, folder)
        Path(folder).chmod(0o777)
        libraries = run("ldd", BUILD / "lunmap").split()
        preload = " ".join(word for word in libraries if "/libasan." in word)
        # The first malloc() starts the sanitizer. Made by p11-kit, within newlocale(), that breaks
        # libc's locale lock and exit() hangs. In this order GLib's constructor comes first.
        if preload:
            preload += " libp11-kit.so.0 libglib-2.0.so.0"
        script = f"""
            ./lunmap --state state pool create tank --data tank --size 8M
            ./lunmap --state state volume create tank/vm 1M
            LD_PRELOAD='{preload}' nbdkit -U - -e tank/vm ./nbdkit-lunmap-plugin.so state \\
                --run 'LD_PRELOAD= qemu-io -f raw -c "write -P 65 0 1M" "$uri" \\
                    -c "write -z -u 100 200k" -c flush && LD_PRELOAD= nbdinfo --map "$uri" >map'
            ./lunmap --state state copy @tank/vm back
        """
        user = NOBODY if os.getuid() == 0 else None
        subprocess.run(["sh", "-ec", script], cwd=folder, user=user, timeout=TIMEOUT, check=True)
        assert Path(folder, "back").read_bytes() == (b"A" * 100 + bytes(200 * KIB)).ljust(MIB, b"A")
        assert "65536 131072 3 hole,zero" in " ".join(Path(folder, "map").read_text().split())
