"""What version 0.1 wrote, in ``files/release-0.1``, keeps its meaning."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from bayesmiss.fitting.registry import METHODS
from tests.samples import FILES, missing_covariate

RELEASE = FILES / "release-0.1"


def table(name):
    return pd.read_csv(RELEASE / f"{name}.csv")


def assert_same(found, name):
    pd.testing.assert_frame_equal(found, table(name), check_dtype=False, rtol=1e-5)


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.slow
def test_a_saved_comparison_refits_with_the_old_defaults(saved_again, tmp_path):
    path = RELEASE / "comparison.bayesmiss"
    if saved_again:
        path = bm.load(path).save(tmp_path / "again.bayesmiss")

    c = bm.load(path, data=table("data"))

    assert_same(c.tidy(), "comparison")
    assert_same(c.agreement(bootstrap=20), "agreement")
    for kind in ("selection", "shift"):
        assert_same(c.sensitivity("u", kind=kind, delta=[0, 1]).tidy(), kind)


@pytest.mark.slow
def test_the_code_in_its_report_repeats_it(tmp_path):
    report = bm.load(RELEASE / "comparison.bayesmiss").report(tmp_path / "r.md").read_text()
    names = {"data": table("data")}

    exec(report[report.index("import bayesmiss") : report.index("c.report(")], names)

    assert_same(names["c"].tidy(), "comparison")


def scenario(**keywords):
    return bm.plasmode(
        "y ~ u + w", table("data"), observed_logit="1.5 - 0.5*y", imputations=5, **keywords
    )


@pytest.mark.slow
def test_a_store_opens_with_its_own_methods_and_defaults(tmp_path):
    shutil.copytree(RELEASE / "store", tmp_path, dirs_exist_ok=True)

    study = bm.simulate(scenario(), replicates=2, store=tmp_path, jobs=1)

    stored = table("study").query("replicate < 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(study.estimates, stored, check_dtype=False, rtol=1e-5)
    np.testing.assert_allclose(study.refit(1).tidy().std_error, stored.std_error[-12:], rtol=1e-5)
    # In its first replicate the data reject xz2's default propensity, which is now replaced.
    with pytest.raises(bm.SpecificationError, match="xz2 gave other numbers"):
        bm.simulate(scenario(), replicates=4, store=tmp_path, jobs=1)
    with pytest.raises(bm.SpecificationError, match="different study"):
        bm.simulate(scenario(cov_type="auto"), replicates=4, store=tmp_path)


def test_a_store_whose_methods_have_changed_opens_but_is_not_extended(tmp_path):
    asked = {"methods": ["complete_case"], "store": tmp_path, "jobs": 1}
    bm.simulate(scenario(), replicates=2, **asked)
    about = json.loads((tmp_path / "study.json").read_text())
    (tmp_path / "study.json").write_text(json.dumps(about | {"bayesmiss": "0.0.1"}))
    assert len(bm.simulate(scenario(), replicates=3, **asked).tidy())
    first = min(tmp_path.glob("n*.json"))
    batch = json.loads(first.read_text())
    batch[0][2]["complete_case"][0][0][1] *= 1.2
    first.write_text(json.dumps(batch))

    assert len(bm.simulate(scenario(), replicates=3, **asked).tidy())
    with pytest.raises(bm.SpecificationError, match="another release"):
        bm.simulate(scenario(), replicates=4, **asked)


@pytest.mark.slow
def test_a_new_store_records_what_the_defaults_were(tmp_path):
    study = bm.simulate(scenario(), replicates=1, store=tmp_path)

    about = json.loads((tmp_path / "study.json").read_text())
    assert about["format"] == 2 and about["defaults"]["cov_type"] == "auto"
    assert "calibrated_ipw" in set(study.estimates.method)


@pytest.mark.slow
def test_a_users_method_keeps_a_name_that_we_have_since_taken(monkeypatch):
    monkeypatch.setitem(METHODS, "calibrated_ipw", METHODS["calibrated_ipw"])

    bm.register(
        "calibrated_ipw", lambda formula, data: bm.Estimate([7, 7], np.eye(2)), assumption="mar"
    )

    assert bm.fit("y ~ u", missing_covariate(), method="calibrated_ipw").params["u"] == 7
    assert not bm.fit("y ~ u", missing_covariate(), method="mar_mle").warnings
    assert bm.sensitivity("y ~ u", missing_covariate(), term="u", delta=0).tidy().estimate[0] < 1
