"""scripts/demo, run as a newcomer runs it."""

import contextlib
import os
import pty
import re
import signal
import socket
import subprocess

import pytest
from guest.machine import SCRIPTS

DEMO = SCRIPTS / "demo"


def demo(*arguments, check=True):
    result = subprocess.run([DEMO, *arguments], capture_output=True, text=True)
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


@contextlib.contextmanager
def serving(data):
    """Yields the process and the URLs that it announced."""
    command = [DEMO, "--serve", "--data", data]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            output = ""
            while "Ctrl-C" not in output:
                line = process.stdout.readline()
                assert line, output
                output += line
            yield process, re.findall(r"(?m)^  (iscsi://\S+)", output)
        finally:
            process.terminate()


def qemu_io(command, url):
    subprocess.run(["qemu-io", "-f", "raw", "-c", command, url], check=True, timeout=120)


def type_into_shell(data, line):
    """Returns what the terminal showed, and the shell's exit status."""
    ours, theirs = pty.openpty()
    command = ["timeout", "--foreground", "120", DEMO, "--data", data, "--shell"]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs) as shell:
        os.close(theirs)
        shown = b""
        while not shown.endswith(b"# "):
            shown += os.read(ours, 4096)
        os.write(ours, line)
        # Reading fails once the other side has closed.
        with contextlib.suppress(OSError):
            while True:
                shown += os.read(ours, 4096)
    os.close(ours)
    return shown, shell.returncode


def test_the_tour_shows_every_backstore_and_its_checks_pass():
    output = demo().stdout
    for subtype in "thin", "snapshot", "era", "clone":
        assert f"/backstores/user:{subtype} create" in output
    assert f"All {output.count('  ok: ')} checks passed" in output


def test_served_data_lasts_between_runs(tmp_path):
    data = tmp_path / "demo, kept"
    with serving(data) as (process, urls):
        assert len(urls) == 5
        for number, url in enumerate(urls):
            qemu_io(f"write -P {number + 1} 1M 64k", url)
        demo("--data", data, "--run", "lunmap", "volume", "snapshot", "tank/vm1", "kept")
        assert demo("--data", data, "--run", "exit 3", check=False).returncode == 3
        shown, status = type_into_shell(data, b"lunmap volume list; exit 7\n")
        assert b"tank/kept" in shown and status == 7
        assert "already serving" in demo("--serve", "--data", data, check=False).stderr
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 0

    # The port that it had is taken this time.
    port = int(re.search(r":(\d+)/", urls[0])[1])
    with socket.create_server(("127.0.0.1", port)), serving(data) as (process, urls):
        assert len(urls) == 5
        for number, url in enumerate(urls):
            qemu_io(f"read -P {number + 1} 1M 64k", url)
        assert "tank/kept" in demo("--data", data, "--run", "lunmap volume list").stdout
        demo("--data", data, "--stop")
        assert process.wait(120) == 0


def test_a_port_in_use_is_refused_by_number(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        result = demo("--serve", "--data", tmp_path, "--port", port, check=False)
    assert result.returncode == 1
    assert f"port {port} is in use" in result.stderr


@pytest.mark.parametrize("arguments", [["--run", "true"], ["--stop"], ["--shell"]])
def test_a_client_says_when_nothing_is_serving(tmp_path, arguments):
    result = demo("--data", tmp_path, *arguments, check=False)
    assert result.returncode == 1
    assert "start one with --serve" in result.stderr
