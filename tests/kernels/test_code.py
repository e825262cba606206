"""Stored code is used only when it is whole and fits. Anything else only costs a compile."""

import errno
import runpy
from pathlib import Path
from types import SimpleNamespace

import llvmlite.binding as llvm
import numpy as np
import pytest

from echo_ddsaf._kernels import _code, _compiler, _loading, _store, bind, record

KERNEL = """
from collections import namedtuple
Stage = namedtuple("Stage", "state")
def answer(stage):
    return stage.state.value + 1
"""


@pytest.fixture
def start(tmp_path, monkeypatch, caplog):
    """Runs a tiny kernel as a new process would, in a package of its own with no user cache."""
    source = tmp_path / "package" / "canceller" / "tiny.py"
    source.parent.mkdir(parents=True)
    source.write_text(KERNEL)
    monkeypatch.setattr(_code, "_PACKAGE", source.parents[1])
    monkeypatch.setattr(_store, "__file__", str(source))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(variable, str(tmp_path / "user"))
    compiles, machine_code = [], _compiler.machine_code
    monkeypatch.setattr(
        _compiler, "machine_code", lambda *a: compiles.append(a) or machine_code(*a)
    )

    def start(after_import=lambda: None, **values):
        monkeypatch.setattr(_loading, "LOADED", {})
        monkeypatch.setattr(_code, "_IMPORTED_SOURCE", _code._source_on_disk())
        for clear in (_code._tell_once.cache_clear, caplog.clear, compiles.clear):
            clear()
        names = runpy.run_path(str(source), run_name="tiny")
        after_import()
        answer = bind(names["answer"], names["Stage"](record(**values, value=41)))()
        assert caplog.text.count("Compiling") == len(compiles)
        return SimpleNamespace(answer=answer, compiled=bool(compiles), said=caplog.text)

    start.source = source
    return start


def outcome(run):
    return run.answer, run.compiled


def test_only_the_first_run_compiles(start):
    assert outcome(start()) == (42, True)
    assert vars(start()) == {"answer": 42, "compiled": False, "said": ""}


DAMAGE = {
    "empty": lambda content: b"",
    "checksum alone": lambda content: content[:32],
    "truncated": lambda content: content[: len(content) // 2],
    "one bit": lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:],
    "zeroed": lambda content: bytes(len(content)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_made_again(start, tmp_path, damage):
    start()
    (file,) = tmp_path.rglob("*.code")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert outcome(start()) == (42, True)
    assert outcome(start()) == (42, False)


def test_a_full_disk_leaves_no_file_and_ends_no_run(start, tmp_path, monkeypatch):
    write_bytes = Path.write_bytes

    def write_half(file, content):
        write_bytes(file, content[: len(content) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_half)
    run = start()
    assert run.answer == 42
    assert "could not be saved" in run.said
    assert not list((tmp_path / "cache" / "echo_ddsaf").iterdir())


def test_a_read_only_package_uses_the_users_cache_or_else_none(start, tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    # A file in a folder's place stops root too, which permissions do not.
    start.source.with_name("__pycache__").touch()
    (tmp_path / "user").touch()
    run = start()
    assert run.answer == 42
    assert "could not be saved" in run.said
    (tmp_path / "user").unlink()
    start()
    assert outcome(start()) == (42, False)
    assert list((tmp_path / "user").rglob("*.code"))


def test_an_edit_to_any_file_of_kernels_compiles_again(start):
    start()
    start.source.with_name("callee.py").touch()
    assert outcome(start()) == (42, True)


def test_a_kernel_outside_the_package_is_known_by_its_own_file(start, monkeypatch):
    monkeypatch.setattr(_code, "_SOURCES", ())
    start()
    start.source.write_text(KERNEL.replace("+ 1", "+ 2"))
    assert outcome(start()) == (43, True)


def test_an_edit_after_the_import_stores_no_old_code_as_new(start):
    edited = KERNEL.replace("+ 1", "+ 2")
    run = start(after_import=lambda: start.source.write_text(edited))
    assert run.answer == 42
    assert "changed after it was imported" in run.said
    assert not list(start.source.parents[2].rglob("*.code"))


def test_another_layout_gets_its_own_code(start, tmp_path):
    start()
    (first,) = tmp_path.rglob("*.code")
    assert outcome(start(other=7)) == (42, True)
    (second,) = set(tmp_path.rglob("*.code")) - {first}
    second.write_bytes(first.read_bytes())  # whole, but under the wrong name
    assert outcome(start(other=7)) == (42, True)


def test_another_processor_or_the_bounds_switch_gets_its_own_code(start, monkeypatch):
    start()
    monkeypatch.setenv("NUMBA_CPU_NAME", llvm.get_host_cpu_name())
    assert outcome(start()) == (42, True)
    monkeypatch.setattr(_code, "CHECKS_BOUNDS", not _code.CHECKS_BOUNDS)
    assert outcome(start()) == (42, True)


def test_old_files_do_not_pile_up(start, tmp_path):
    for key in range(30):
        _store.write("tiny", str(key), b"code")
    assert len(list(tmp_path.rglob("*.code"))) == 9


def test_a_closure_is_refused():
    value = 1

    def answer(array):
        array[0] = value

    with pytest.raises(TypeError, match="closure"):
        bind(answer, None, np.float32)
