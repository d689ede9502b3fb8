"""Trials against R's mmrm and rbmi, and against second implementations."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm

SHIPPED = Path(__file__).parents[1] / "reference" / "trials" / "repeated.json"
ENDPOINTS = json.loads(SHIPPED.with_name("endpoints.json").read_text())
# Its licence is unclear, so it is used only where a copy lies beside the repository.
EXTERNAL = Path(__file__).parents[3] / "shared" / "data" / "external" / "antidepressant.json"


def cases():
    for path in (SHIPPED, EXTERNAL):
        if not path.exists():
            yield pytest.param(None, None, marks=pytest.mark.skip(f"{path.name} is not here"))
            continue
        for k, case in enumerate(json.loads(path.read_text())):
            marks = [pytest.mark.slow] if case["method"] == "selection_mle" else []
            yield pytest.param(
                path.parent, case, id=f"{path.stem}-{k}-{case['method']}", marks=marks
            )


@pytest.mark.parametrize(("folder", "case"), list(cases()))
def test_a_trial_matches_its_reference(folder, case):
    data, params, bse = pd.read_csv(folder / case["data"]), case["params"], case["bse"]
    keywords = {"method": case["method"], **case["options"]}
    if case["call"] == "fit":
        fit = bm.fit(case["formula"], data, **keywords)
        table = fit.tidy()
    else:
        curves = (bm.sensitivity(case["formula"], data, term=term, **keywords) for term in params)
        table = pd.concat(curve.tidy() for curve in curves)
    table = table.set_index("term").loc[list(params)]

    gaps = (table["estimate"] - pd.Series(params)) / pd.Series(bse)
    assert gaps.abs().max() < case["tolerance"]
    assert table["std_error"].to_dict() == pytest.approx(bse, rel=case["bse_rtol"])
    if case["call"] != "fit":
        return
    assert len(fit.influence) == data[keywords["subject"]].nunique()
    if "df" in case:
        assert fit.df.to_dict() == pytest.approx(case["df"], rel=case.get("df_rtol", 1e-9))
    if "loglik" in case:
        assert fit.llf == pytest.approx(case["loglik"], abs=1e-3)
    if "covariance" in case:
        ours, theirs = fit.diagnostics["covariance"], case["covariance"]
        if isinstance(theirs, dict):
            ours, theirs = [ours[arm] for arm in theirs], list(theirs.values())
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-3)
    if "bse_empirical" in case:
        robust = bm.fit(case["formula"], data, cov_type="robust", **keywords)
        assert robust.bse.to_dict() == pytest.approx(case["bse_empirical"], rel=case["bse_rtol"])
    if "largest_weight" in case:
        assert fit.diagnostics["largest_weight"] == pytest.approx(case["largest_weight"], rel=1e-4)
    if "delta" in case:
        delta = fit.nuisance.set_index("term").loc["y"]
        assert delta["estimate"] == pytest.approx(case["delta"], abs=0.02 * case["delta_se"])
        assert delta["std_error"] == pytest.approx(case["delta_se"], rel=case["bse_rtol"])
        assert fit.weakly_identified


def test_the_default_weighted_gee_of_a_responder_matches_its_reference():
    (case,) = (case for case in ENDPOINTS if case["method"] == "ipw")
    data = pd.read_csv(SHIPPED.with_name(case["data"]))

    fit = bm.fit(case["formula"], data, method="ipw", **case["options"]).marginal("trt", by="week")

    bse = pd.Series(case["bse"])
    assert ((fit.params - pd.Series(case["params"])) / bse).abs().max(skipna=False) < 0.01
    assert fit.bse.to_dict() == pytest.approx(case["bse"], rel=case["bse_rtol"])


@pytest.mark.parametrize("case", [case for case in ENDPOINTS if case.get("kind") == "wald_test"])
def test_kenward_and_rogers_joint_test_matches_r(case):
    data = pd.read_csv(SHIPPED.with_name(case["data"]))

    found = bm.fit(case["formula"], data, method="mmrm", **case["options"]).wald_test(case["terms"])

    for name in ("statistic", "df_num", "df_denom", "p_value"):
        assert found[name] == pytest.approx(case[name], rel=case["rtol"])
