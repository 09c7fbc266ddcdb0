"""`lunmap export` in the guest, and initiators on the host that try what it made."""

import pytest
from initiator import Initiator

LIO = "/sys/kernel/config/target"
A, B = "iqn.2026-12.org.example:a", "iqn.2026-12.org.example:b"
BLOCK = b"kept".ljust(512, b".")


def connect(guest, export, name=A, **credentials):
    return Initiator(f"iscsi://127.0.0.1:{guest.port}/{export['target']}/0", name, **credentials)


def assert_refused(guest, export, name=A, **credentials):
    with pytest.raises(ConnectionError, match="Auth|Initiator error|CHAP|not found"):
        connect(guest, export, name, **credentials).__exit__()


def identity(initiator):
    """The serial, and the WWID as Linux spells it."""
    return initiator.vpd(0x80)[4:].decode(), "naa." + initiator.vpd(0x83)[8:24].hex()


def failure(guest, command):
    result = guest.attempt(f"lunmap {command}")
    assert result.status == 1, result.stderr
    return result.stderr


def in_lio(guest):
    """The names of all targets, and of all storage objects."""
    found = guest.run(f"shopt -s nullglob; echo {LIO}/iscsi/iqn.*/ {LIO}/core/user_*/*/")
    return sorted(path.split("/")[-2] for path in found.split())


def names_of(*exports):
    return sorted(export[key] for export in exports for key in ("target", "backstore"))
