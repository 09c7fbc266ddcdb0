"""`cmake --install` and the manual pages. tests/guest/test_package.py runs what is installed."""

import os
import re
import subprocess
from pathlib import Path

import pytest
from conftest import BUILD, Lunmap
from test_command_line import listed

SOURCE = Path(__file__).parents[2]


def run(*argv: object, **environment: str) -> str:
    done = subprocess.run(
        list(map(str, argv)), env=os.environ | environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def read_page(page: str) -> str:
    return run("man", "--warnings", "--nh", "--nj", "-l", BUILD / "man" / page, LC_ALL="C")


def test_destdir_receives_each_piece_where_its_program_looks(tmp_path: Path) -> None:
    root = tmp_path / "staging area"
    run("cmake", "--install", BUILD, "--prefix", "/usr/local", DESTDIR=str(root))
    installed = {f"/{path.relative_to(root)}" for path in root.rglob("*") if path.is_file()}

    handlers = next(Path("/usr").glob("lib*/**/tcmu-runner/handler_qcow.so")).parent
    plugins = dict(re.findall(r"(\w+)=(.*)", run("nbdkit", "--dump-config")))["plugindir"]
    python = next(Path("/usr/lib").glob("python3*/*-packages/targetcli")).parent
    assert installed >= {
        "/usr/local/bin/lunmap",
        f"{handlers}/handler_lunmap.so",
        f"{plugins}/nbdkit-lunmap-plugin.so",
        f"{python}/lunmap-targetcli.pth",
        f"{python}/lunmap_targetcli/__init__.py",
        "/usr/local/lib/systemd/system/lunmap-exports.service",
        "/usr/local/lib/systemd/system/tcmu-runner.service.d/lunmap.conf",
        "/usr/local/lib/systemd/system/rtslib-fb-targetctl.service.d/lunmap.conf",
        "/usr/local/lib/systemd/system/target.service.d/lunmap.conf",
        "/usr/local/share/bash-completion/completions/lunmap",
        "/usr/local/share/zsh/site-functions/_lunmap",
        "/usr/local/share/man/man8/lunmap.8",
        "/usr/local/share/doc/lunmap/docs/install.md",
    }
    assert not [path for path in installed if "__pycache__" in path]


FEDORA_PYTHON = "usr/lib/python3.13/site-packages"


@pytest.mark.parametrize(
    ("files", "handlers", "python"),
    [
        ("etc/debian_version usr/lib64/ld.so", "/usr/lib/x86_64-linux-gnu", ""),
        (
            "etc/debian_version usr/lib/x86_64-linux-gnu/tcmu-runner/handler_qcow.so "
            "usr/lib/python3/dist-packages/targetcli/ui_root.py",
            "/usr/lib/x86_64-linux-gnu",
            "/usr/lib/python3/dist-packages",
        ),
        ("usr/lib64/libc.so.6", "/usr/lib64", ""),
        (
            f"usr/lib64/tcmu-runner/handler_qcow.so {FEDORA_PYTHON}/targetcli/ui_root.py",
            "/usr/lib64",
            f"/{FEDORA_PYTHON}",
        ),
        ("usr/lib64/libc.so.6 usr/lib/tcmu-runner/handler_qcow.so", "/usr/lib", ""),
    ],
    ids=["bare debian", "debian", "bare rpm", "rpm", "runner from source"],
)
def test_the_folders_follow_the_layout(
    tmp_path: Path, files: str, handlers: str, python: str
) -> None:
    for name in files.split():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    script = tmp_path / "show.cmake"
    script.write_text(
        f'include("{SOURCE}/cmake/folders.cmake")\n'
        'message(STATUS "${LM_HANDLER_DIR},${LM_PYTHON_DIR}")'
    )
    system = [f"-DCMAKE_SYSROOT={tmp_path}", "-DCMAKE_LIBRARY_ARCHITECTURE=x86_64-linux-gnu"]
    assert run("cmake", *system, "-P", script) == f"-- {handlers}/tcmu-runner,{python}\n"


def test_the_manual_page_says_all_that_the_help_does(alone: Lunmap) -> None:
    def squeezed(text: str) -> str:
        return re.sub(r"[\s.]", "", text)

    page = squeezed(read_page("lunmap.8"))
    for group in listed(alone("--help")):
        for command in listed(alone(group, "--help")) or [""]:
            for paragraph in alone(f"{group} {command} --help").split("\n\n"):
                assert squeezed(paragraph.removeprefix("Usage:")) in page


def test_the_other_pages_are_well_formed() -> None:
    assert "/backstores/user:thin create" in read_page("lunmap-backstores.7")
    assert "state=DIR" in read_page("nbdkit-lunmap-plugin.1")
