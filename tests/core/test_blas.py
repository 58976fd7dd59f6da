import os

import pytest

from rpo.core import blas


@pytest.mark.parametrize(
    ("features", "chosen", "expected"),
    [
        ("avx2 avx512f avx512_fp16", None, "SkylakeX"),
        ("avx2 avx512f avx512_fp16", "Haswell", "Haswell"),
        ("avx2 fma", None, None),
        (None, None, None),
    ],
)
def test_kernels_are_named_only_for_a_recent_processor(
    features, chosen, expected, tmp_path, monkeypatch
):
    monkeypatch.setattr(os, "environ", {"OPENBLAS_CORETYPE": chosen} if chosen else {})
    if features:
        (tmp_path / "cpuinfo").write_text(f"flags : {features}\n")
    blas.name_kernels(tmp_path / "cpuinfo")
    assert os.environ.get("OPENBLAS_CORETYPE") == expected
