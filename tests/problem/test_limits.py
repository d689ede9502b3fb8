"""A request that would fill the memory is refused at once."""

import io
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import bayesmiss as bm
from tests.samples import FILES, missing_covariate

CALLS = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)
import numpy as np, pytest, bayesmiss as bm
from tests.samples import missing_covariate

small, large = missing_covariate(), missing_covariate(400_000)
levels = large.assign(g=(large.index % 300).astype(str).where(large.u.notna()))
ids = large.assign(k=large.index % 501)
for data, formula, keywords in [
    (small, "y ~ u", dict(method="mi", imputations=10**7)),
    (large, "y ~ u", dict(method="mi", imputations=10_000)),
    (large, "y ~ u", dict(method="mi", imputations=10_000, engine="compatible")),
    (small, "y ~ u", dict(method="mar_bayes", draws=10**8)),
    (large, "y ~ u", dict(method="mar_bayes", draws=10_000)),
    (small, "y ~ u", dict(method="mar_bayes", chains=10**4)),
    (small, "y ~ u", dict(method="ipw", cov_type="bootstrap", bootstrap=10**9)),
    (levels[:6000], "y ~ C(g)", dict(method="mar_mle")),
    (levels[:6000], "y ~ C(g)", dict(method="mi")),
    (ids, "y ~ u + C(k)", dict(method="complete_case")),
    (ids, "y ~ u + C(k + 1)", dict(method="complete_case")),
]:
    with pytest.raises(bm.BayesmissError, match="limit is"):
        bm.fit(formula, data, **keywords)
for keywords in [dict(replicates=10**9), dict(n=10**10)]:
    with pytest.raises(bm.SpecificationError, match="limit is"):
        bm.simulate("instrument-B3", **keywords)
with pytest.raises(bm.SpecificationError, match="limit is"):
    bm.compare("y ~ u", small, methods=["ipw", "xz2"]).agreement(bootstrap=10**9)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_each_limit_is_met_under_a_cap_of_8_gb():
    run = subprocess.run(
        [sys.executable, "-c", CALLS], cwd=FILES.parents[1], capture_output=True, text=True
    )

    assert run.returncode == 0, run.stderr


def test_a_saved_array_that_claims_a_huge_shape_is_refused(tmp_path):
    path = bm.fit("y ~ u", missing_covariate(), method="complete_case").save(tmp_path / "fit")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
    )
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("arrays/huge.npy", header.getvalue())

    with pytest.raises(bm.DataError, match="claims more numbers"):
        bm.load(path)


def test_a_saved_file_that_unpacks_out_of_all_proportion_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("bayesmiss.storage.archive._GB", 10**6)
    path = bm.fit("y ~ u", missing_covariate(), method="complete_case").save(tmp_path / "fit")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("arrays/zeros.npy", bytes(2 * 10**7))

    with pytest.raises(bm.DataError, match="past the limit"):
        bm.load(path)
