"""`lunmap metrics` and the example alerts, judged by Prometheus's own promtool."""

import hashlib
import json
import re
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from conftest import MIB, TIMEOUT, Lunmap, wait_until
from nbd_peer import Nbdkit, qemu_io

ALERTS = Path(__file__).parents[2] / "config/prometheus/alerts.yml"
ODD_NAME = 'd "ö" \\ 日本'


def promtool(*words: object, stdin: str = "") -> None:
    done = subprocess.run(
        ["promtool", *map(str, words)], input=stdin, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr


def samples(text: str) -> dict[str, float]:
    lines = [line.rpartition(" ") for line in text.splitlines() if not line.startswith("#")]
    found = {series.removeprefix("lunmap_"): float(value) for series, _, value in lines}
    assert len(found) == len(lines)
    return found


def scrape(lunmap: Lunmap, options: str = "") -> dict[str, float]:
    return samples(lunmap("metrics " + options))


def make_one_of_each(lunmap: Lunmap) -> None:
    lunmap("pool create tank --size 16M --data", ODD_NAME)
    lunmap("volume create tank/a 4M")
    lunmap("volume create tank/idle 4M")
    lunmap("era enable tank/a")
    lunmap.write("tank/a", b"a" * MIB)
    lunmap("disk add db", lunmap.file("db", 4 * MIB))
    lunmap("snapshot create s1 --origin @db --store s1 --size 1M --max-size 1M")
    lunmap.file("source", 4 * MIB, b"s" * 4 * MIB)
    lunmap("clone create copy --source source --dest dest --paused")
    legs = [lunmap.file(name, MIB) for name in ("leg1", "leg2")]
    lunmap("dm create m --table", f"0 2048 mirror core 2 64 nosync 2 {legs[0]} 0 {legs[1]} 0")


def test_every_kind_of_device_is_described(lunmap: Lunmap) -> None:
    make_one_of_each(lunmap)
    text = lunmap("metrics")
    promtool("check", "metrics", stdin=text)

    tank, found = 'device="tank",pool="tank"', samples(text)
    data = f'{lunmap.directory}/d \\"ö\\" \\\\ 日本'
    expected = {
        "daemon_up": lunmap.owner is not None,
        f'pool_info{{{tank},data="{data}",metadata="{data}.meta"}}': 1,
        f"pool_used_bytes{{{tank}}}": MIB,
        f"pool_free_bytes{{{tank}}}": 15 * MIB,
        f"pool_provisioned_bytes{{{tank}}}": 8 * MIB,
        f"pool_threshold_ratio{{{tank}}}": 0.8,
        f'pool_mode{{{tank},mode="rw"}}': 1,
        f'pool_mode{{{tank},mode="ro"}}': 0,
        'volume_mapped_bytes{device="tank/a",pool="tank"}': MIB,
        'volume_mapped_bytes{device="tank/idle",pool="tank"}': 0,
        'snapshot_state{device="s1",state="active"}': 1,
        'snapshot_max_bytes{device="s1"}': MIB,
        'clone_state{device="copy",state="paused"}': 1,
        'clone_hydrated_bytes{device="copy"}': 0,
        'mirror_synced_regions{device="m"}': 32,
    }
    assert {series: found.get(series) for series in expected} == expected
    assert found['era_current{device="tank/a",pool="tank"}'] > 0
    assert [value for series, value in found.items() if "device_up" in series] == [1] * 7

    devices = {device["name"]: device for device in lunmap.json("metrics")["devices"]}
    assert devices["tank"]["pool"]["data"] == str(lunmap.directory / ODD_NAME)

    lunmap("clone resume copy")
    lunmap("clone wait copy")
    lunmap.write("db", b"d" * (MIB // 2))
    lunmap("snapshot merge s1 --no-wait")
    found = scrape(lunmap)
    assert found['clone_hydrated_bytes{device="copy"}'] == 4 * MIB
    assert lunmap.owner or found['snapshot_state{device="s1",state="merging"}'] == 1


def test_a_scrape_writes_to_no_device(lunmap: Lunmap) -> None:
    def digests() -> dict[Path, bytes]:
        paths = [*lunmap.directory.iterdir(), *lunmap.state.iterdir()]
        devices = (path for path in paths if path.is_file() and "catalogue" not in path.name)
        return {path: hashlib.sha1(path.read_bytes()).digest() for path in devices}

    lunmap("pool create tank --data tank --size 16M")
    lunmap("volume create tank/a 4M")
    lunmap("volume create tank/b 4M")
    lunmap("era enable tank/a")
    lunmap.write("tank/b", b"a" * MIB)
    before = digests()
    assert scrape(lunmap)['volume_mapped_bytes{device="tank/b",pool="tank"}'] == MIB
    assert digests() == before


def test_requests_and_commits_are_counted(served: Lunmap) -> None:
    served("pool create tank --data tank --size 16M")
    served("volume create tank/a 4M")
    served("dm create bad --table '0 2048 error'")
    commands = "write 0 64k", "read 0 4k", "read 0 8k", "discard 0 64k", "write -z 1M 128k"
    assert qemu_io(served.socket, "tank/a", *commands)
    assert not qemu_io(served.socket, "bad", "read 0 4k")
    text = served("metrics")
    promtool("check", "metrics", stdin=text)

    found, volume = samples(text), 'device="tank/a",pool="tank"'
    sizes = {"read": (2, 12), "write": (1, 64), "discard": (1, 64), "zero": (1, 128)}
    for op, (count, kib) in sizes.items():
        labels = f'{volume},op="{op}"'
        assert found[f"device_requests_total{{{labels}}}"] == count
        assert found[f"device_bytes_total{{{labels}}}"] == kib * 1024
        assert found[f'device_request_duration_seconds_bucket{{{labels},le="+Inf"}}'] == count
    assert found[f'device_request_duration_seconds_sum{{{volume},op="write"}}'] > 0
    assert found[f"device_requests_in_flight{{{volume}}}"] == 0
    assert found[f"device_errors_total{{{volume}}}"] == 0
    assert found['device_errors_total{device="bad"}'] == 1
    assert found['commit_duration_seconds_sum{device="tank",pool="tank",target="pool"}'] > 0


def test_a_dead_disk_hides_no_other_device(lunmap: Lunmap) -> None:
    with Nbdkit(lunmap.file("far", 16 * MIB)) as far:
        lunmap("pool create dead --data data --size 16M --metadata", far.url)
        lunmap("volume create dead/a 4M")
        lunmap("pool create tank --data tank --size 16M")
        # A new owner has none of the volume's metadata in its cache.
        lunmap.restart()
        lunmap("pool list")
        far.stall()

        def shows_only_the_dead_one_down() -> bool:
            states = {d["name"]: d["state"] for d in lunmap.json("metrics --timeout 1")["devices"]}
            return (states["dead"], states["tank"]) == ("stalled", "up")

        wait_until(shows_only_the_dead_one_down)
        assert b"dead: no answer" in lunmap.attempt("doctor pools --timeout 1").stdout
        far.process.send_signal(signal.SIGCONT)
        wait_until(lambda: scrape(lunmap)['device_up{device="dead",pool="dead"}'] == 1)
        lunmap.stop_owner()


def test_the_output_file_is_replaced_whole_and_tells_of_a_dead_daemon(served: Lunmap) -> None:
    output = served.directory / "lun map ö.prom"
    assert served("metrics --output", output) == ""
    with output.open() as earlier:
        served.owner.send_signal(signal.SIGSTOP)
        try:
            assert "does not answer" in served.fails("metrics --timeout 1 --output", output)
        finally:
            served.owner.send_signal(signal.SIGCONT)
        assert samples(earlier.read())["daemon_up"] == 1
    assert samples(output.read_text()) == {"scrape_success": 0}
    assert output.stat().st_mode & 0o004

    disk = served.file("disk", MIB)
    (served.directory / "link").symlink_to(output)
    assert "other than metrics" in served.fails("metrics --output", disk)
    assert disk.stat().st_size == MIB
    assert "not a regular file" in served.fails("metrics --output link")
    assert "cannot write" in served.fails("metrics --output no/such/folder")
    served.fails("metrics --timeout 0", status=2)


def assert_firing(lunmap: Lunmap, history: list[str], expected: set[str]) -> None:
    """Plays the scrapes to Prometheus, a minute apart; the last one stands for an hour."""
    scrapes = [samples(text) for text in history + history[-1:] * 60]
    series = [
        {"series": "lunmap_" + name, "values": " ".join(str(s.get(name, "_")) for s in scrapes)}
        for name in scrapes[-1]
    ]
    check = {
        "expr": 'group by (alertname) (max_over_time(ALERTS{alertstate="firing"}[2h]))',
        "eval_time": f"{len(scrapes) - 1}m",
        "exp_samples": [{"labels": f'{{alertname="Lunmap{n}"}}', "value": 1} for n in expected],
    }
    test = {"interval": "1m", "input_series": series, "promql_expr_test": [check]}
    path = lunmap.directory / "alerts-test.yml"
    path.write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": [test]}, ensure_ascii=False))
    promtool("test", "rules", path)


def test_the_example_alerts_fire_for_real_trouble_alone(served: Lunmap) -> None:
    make_one_of_each(served)
    served("dm create bad --table '0 2048 error'")
    served("dm create slow --table '0 2048 zero'")
    served("snapshot create s2 --origin @db --store s2 --size 512K --max-size 512K")
    well = served("metrics")
    names = set(re.findall(r"\blunmap_\w+", ALERTS.read_text()))
    assert names <= set(re.findall(r"^\w+", well, re.MULTILINE))
    assert_firing(served, [well], set())

    served("pool set tank --no-space error")
    served("volume create tank/big 32M")
    served.fails("copy - @tank/big", stdin=b"b" * 20 * MIB)
    served.write("db", b"d" * (7 * MIB // 8))
    assert not qemu_io(served.socket, "bad", "read 0 4k")
    served("dm suspend slow")
    stuck = ThreadPoolExecutor().submit(qemu_io, served.socket, "slow", "read 0 4k")
    wait_until(lambda: scrape(served)['device_requests_in_flight{device="slow"}'] > 0)
    trouble = {"PoolNotWritable", "PoolPastThreshold", "SnapshotStoreLow", "SnapshotBroken"}
    trouble |= {"RequestsFailing", "RequestsStuck", "PoolFillingUp"}
    assert_firing(served, [well, served("metrics")], trouble)
    served("dm resume slow")
    assert stuck.result(TIMEOUT)
