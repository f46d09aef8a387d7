"""The limits of other systems are found."""

import ctypes
from types import SimpleNamespace

import pytest

from maximin import _linalg, _memory


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/a/b", {"memory.max": "max", "a/memory.max": "700000000", "a/b/memory.max": "max"}),
        ("0::/not/mounted/here", {"memory.max": "700000000"}),
        (
            "5:cpu:/x\n4:memory:/a",
            {"memory/memory.limit_in_bytes": str(2**63), "memory/a/memory.limit_in_bytes": "700000000"},
        ),
        ("4:blkio,memory:/docker/1f", {"memory/memory.limit_in_bytes": "700000000"}),
    ],
)
def test_a_containers_memory_limit(own, files, tmp_path, monkeypatch):
    for name, content in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_GROUP_FILES", tmp_path)
    assert min(_memory._container_limits()) == 7e8


def test_the_memory_of_windows(monkeypatch):
    class Status(ctypes.Structure):
        _fields_ = [("length", ctypes.c_uint32), ("load", ctypes.c_uint32), ("total", ctypes.c_uint64)]

    def fill(pointer):
        status = ctypes.cast(pointer, ctypes.POINTER(Status)).contents
        status.total = 8 * 2**30
        return status.length == 64

    kernel = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", kernel, raising=False)
    monkeypatch.setattr(_memory, "sys", SimpleNamespace(platform="win32"))
    assert _memory.usable_bytes() == 8 * 2**30


def test_the_libraries_are_scanned_once_even_if_none_is_found(monkeypatch):
    empty, scans = _linalg.ThreadpoolController().select(user_api="none"), []
    monkeypatch.setattr(_linalg, "ThreadpoolController", lambda: scans.append(1) or empty)
    guard = _linalg._OneThread()
    for _ in range(3):
        with guard:
            assert len(scans) == 1
