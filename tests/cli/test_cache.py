"""The cache of compiled programs. Warnings are errors, so each test also shows that none comes."""

import errno
import os
import stat
from pathlib import Path

import jax
import numpy as np
import platformdirs
import pytest

from jaxals._tools import cache

posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXALS_CACHE_DIR")
    monkeypatch.setattr(platformdirs, "user_cache_dir", lambda name, *_: str(tmp_path / name))
    return tmp_path / "jaxals" / "compiled"


def is_loaded(factor=2):
    """Runs a program as a new process would, and tells whether it came from the cache."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        with cache.persistent():
            found = jax.jit(lambda x: factor * x)(np.arange(3.0))
    finally:
        jax.monitoring.unregister_event_listener(listen)
    np.testing.assert_array_equal(found, [0, factor, 2 * factor])
    return "/jax/compilation_cache/cache_hits" in events


def test_a_program_is_compiled_once_and_nothing_stays_set(folder):
    before = dict(jax.config.values)
    assert [is_loaded(), is_loaded()] == [False, True]
    assert dict(jax.config.values) == before
    kept = set(folder.iterdir())
    jax.jit(lambda x: 7 * x)(np.arange(3.0))
    assert set(folder.iterdir()) == kept


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: entry.write_bytes(entry.read_bytes()[:50]),
        lambda entry: entry.write_bytes(entry.read_bytes()[::-1]),
        lambda entry: entry.unlink(),
        lambda entry: Path(f"{entry}.crc32").write_bytes(b""),
    ],
)
def test_a_damaged_entry_is_replaced(folder, damage):
    is_loaded()
    damage(*folder.glob("*-cache"))
    assert [is_loaded(), is_loaded()] == [False, True]


def test_the_code_of_another_program_is_never_run(folder):
    is_loaded(2), is_loaded(3)
    first, second = folder.glob("*-cache")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1]), second.write_bytes(contents[0])
    assert not is_loaded(2)


def test_a_full_disk_costs_only_time(monkeypatch):
    def write_bytes(path, data, write=Path.write_bytes):
        write(path, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_bytes)
        assert [is_loaded(), is_loaded()] == [False, False]
    assert [is_loaded(), is_loaded()] == [False, True]


@pytest.mark.parametrize("share", [0, 0.5])
def test_an_entry_cut_short_is_replaced_though_the_disk_has_room_again(monkeypatch, share):
    def write_bytes(path, data, write=Path.write_bytes):
        if not path.name.endswith("-cache"):
            return write(path, data)
        write(path, data[: int(share * len(data))])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_bytes)
        assert not is_loaded()
    assert [is_loaded(), is_loaded()] == [False, True]


def test_what_a_killed_process_compiled_is_kept_if_it_is_whole(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_tidy", lambda _: None)  # as after SIGTERM, which runs no clean-up
        is_loaded(2)
        (unfinished,) = folder.iterdir()
        is_loaded(3)
    unfinished.write_bytes(unfinished.read_bytes()[:-1])
    assert [is_loaded(3), is_loaded(2), is_loaded(2)] == [True, False, True]


@posix
@pytest.mark.parametrize(
    ("place", "mode"), [("up/base", 0o777), ("up/base", 0o770), ("up/base", 0o1777), ("up", 0o777)]
)
def test_a_chosen_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch, place, mode):
    monkeypatch.setenv("JAXALS_CACHE_DIR", str(tmp_path / "up/base"))
    assert [is_loaded(), is_loaded()] == [False, True]
    (tmp_path / place).chmod(mode)
    with pytest.warns(UserWarning, match=f"other users can write to .*{place} and"):
        assert not is_loaded()


def test_a_folder_that_cannot_be_made_costs_only_time(folder):
    folder.parent.write_text("a file")
    assert [is_loaded(), is_loaded()] == [False, False]


def test_the_oldest_entries_make_room_and_other_files_stay(folder, monkeypatch):
    is_loaded(2)
    (old,) = folder.glob("*-cache")
    os.utime(old, (0, 0))
    (folder / "notes.txt").write_text("mine")
    monkeypatch.setattr(cache, "_MOST_BYTES", 1.5 * (old.stat().st_size + 8192))
    assert [is_loaded(3), is_loaded(3)] == [False, True]
    assert not list(folder.glob(f"{old.name}*"))
    assert (folder / "notes.txt").exists()


@posix
@pytest.mark.parametrize(("mode", "trusted"), [(0o755, True), (0o775, False), (0o707, False)])
def test_the_folder_is_private_and_what_others_could_write_is_dropped(folder, mode, trusted):
    is_loaded()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    folder.chmod(mode)
    assert is_loaded() == trusted
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


@posix
def test_a_link_or_a_folder_of_someone_else_is_not_used(folder, monkeypatch):
    is_loaded()
    with monkeypatch.context() as patch:
        patch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
        patch.setattr(cache, "_shared_folder", lambda _: None)
        assert not is_loaded()
    folder.symlink_to(folder.rename(folder.with_name("elsewhere")))
    assert not is_loaded()


@pytest.mark.parametrize("name", ["jax_enable_compilation_cache", "jax_compilation_cache_dir"])
def test_the_users_own_settings_in_jax_hold(folder, tmp_path, name):
    old = jax.config.values[name]
    jax.config.update(name, str(tmp_path / "own") if name.endswith("dir") else False)
    try:
        chosen = dict(jax.config.values)
        with cache.persistent():
            assert dict(jax.config.values) == chosen
    finally:
        jax.config.update(name, old)
    assert not folder.exists()
