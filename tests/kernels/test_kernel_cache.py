"""Compiling and caching: with damaged files, with no compiler, and from many processes at once."""

import logging
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import cffi
import pytest
from helpers import launch

import rpo
from rpo.kernels.codegen import cache, compiler
from rpo.kernels.precompile import compile_all

SOURCE = "int is_nan(double x) { return x != x; }"
ffi = cffi.FFI()
ffi.cdef("int is_nan(double x);")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("RPO_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Counts the runs of a compiler that takes at least a tenth of a second."""
    script, tally = tmp_path / "counting-cc", tmp_path / "tally"
    real = shutil.which(os.environ.get("CC", "cc"))
    script.write_text(f'#!/bin/sh\necho >> {tally}\nsleep 0.1\nexec {real} "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("CC", str(script))
    return lambda: len(tally.read_text())


def works():
    return cache.compiled(SOURCE, [], ffi.dlopen).is_nan(float("nan")) == 1


def test_a_damaged_library_is_rebuilt_under_another_name(folder):
    path = cache.compiled(SOURCE, [], str)
    os.truncate(path, 3000)
    assert works()
    assert os.path.getsize(path) == 3000 and len(list(folder.iterdir())) == 2


def test_an_unwritable_cache_is_bypassed(folder):
    folder.write_text("a file, where a folder should be")
    assert works()


def test_one_of_many_compiles(folder, compilations):
    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(lambda _: works(), range(6)))
    assert compilations() == 1 and len(list(folder.iterdir())) == 1


def test_the_lock_of_a_killed_process_is_taken_over(folder, monkeypatch):
    path = cache.compiled(SOURCE, [], str)
    os.remove(path)
    os.mkdir(path.rsplit("-", 2)[0] + ".lock")
    monkeypatch.setattr(cache, "ABANDONED_POLLS", 1)
    assert works()
    assert not list(folder.glob("*.lock"))


def test_a_long_compilation_is_announced_once(folder, compilations, monkeypatch, caplog):
    monkeypatch.setattr(cache, "ANNOUNCE_SECONDS", 0)
    monkeypatch.setattr(compiler, "POLL_SECONDS", 0.01)
    with caplog.at_level(logging.INFO, "rpo"):
        assert works()
    assert caplog.text.count("compiling kernels") == 1


@pytest.mark.parametrize("flags", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_fast_math_changes_neither_the_kernels_nor_the_process(folder, monkeypatch, flags):
    for variable in ("CFLAGS", "LDFLAGS"):
        monkeypatch.setenv(variable, flags if variable == "CFLAGS" else "-ffast-math")
    assert works()
    assert sys.float_info.min / 2 > 0


@pytest.mark.skipif("avx2" not in compiler.runnable_targets(), reason="needs AVX2")
def test_a_node_with_no_compiler_takes_only_what_it_can_run(folder, monkeypatch):
    def processor(*features):
        monkeypatch.setattr(compiler, "_processor_features", lambda: frozenset(features))

    monkeypatch.delenv("CFLAGS", raising=False)
    processor("avx")
    assert works()
    monkeypatch.setenv("CC", "no-such-compiler")
    processor("avx", "avx2", "fma", "bmi2")
    assert works()
    processor("sse2")
    with pytest.raises(rpo.InputError, match=r"no C compiler.*rpo check"):
        works()


def test_compile_all_leaves_nothing_for_a_node_to_compile():
    compile_all(rpo.Problem("ks"))
    script = "import rpo; assert rpo.solve('ks', period=16.3148, drift=[2.8634]).verified"
    launch([sys.executable, "-c", script], CC="no-such-compiler")
