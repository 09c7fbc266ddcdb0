"""`lunmap volume label`, `find` and `map`, and ranges by the page."""

from conftest import KIB, Lunmap

BLOCK = 64 * KIB


def found(lunmap: Lunmap, words: str) -> list[str]:
    return [volume["name"] for volume in lunmap.json("volume find " + words)["volumes"]]


def test_labels_stay_with_their_volume_alone(alone: Lunmap) -> None:
    alone("pool create tank --data data --size 32M")
    alone("volume create tank/a 1M")
    assert alone("volume label tank/a team=web note=x=é") == "team=web\nnote=x=é\n"
    alone("volume snapshot tank/a b")
    alone("volume rename tank/a c")
    alone("volume label tank/c note= backup=daily")

    many = [f"k{i}=v" for i in range(63)]
    assert "at most 64" in alone.fails("volume label tank/c", *many)
    assert "1024 bytes" in alone.fails("volume label tank/c", "team=db", "k=" + "v" * 1025)
    assert "a b" in alone.fails("volume label tank/c", "a b=c")
    assert "KEY=VALUE" in alone.fails("volume label tank/c team", status=2)
    assert alone.json("volume show tank/c")["labels"] == {"team": "web", "backup": "daily"}

    (alone.directory / "data").unlink()
    assert found(alone, "team=web backup=daily") == ["tank/c"]
    assert found(alone, "team=web backup=weekly") == []
    assert found(alone, "team=") == found(alone, "--prefix tank/b") == ["tank/b"]


def test_ranges_come_whole_or_by_the_page(lunmap: Lunmap) -> None:
    lunmap("pool create tank --data data --size 32M")
    lunmap("volume create tank/a 1000K")
    lunmap("volume snapshot tank/a blank")
    data, hole = b"x" * BLOCK, bytes(BLOCK)
    lunmap.write("tank/a", data * 2 + hole + data + hole * 11 + data[: 40 * KIB])
    first, second, last = f"0 {2 * BLOCK}\n", f"{3 * BLOCK} {BLOCK}\n", f"{15 * BLOCK} 40960\n"

    assert lunmap("volume map tank/blank") == ""
    for command in ("volume map tank/a", "volume diff tank/a blank"):
        assert lunmap(command) == first + second + last
        assert lunmap(f"{command} --offset 1 --limit 2") == f"1 {2 * BLOCK - 1}\n" + second
        assert lunmap.json(f"{command} --limit 2")["more"]
        assert not lunmap.json(f"{command} --limit 2 --offset {2 * BLOCK}")["more"]
        assert lunmap(f"{command} --offset 1G") == ""
