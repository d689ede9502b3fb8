"""The part of a report that a journal prints. It has no code name and no formula."""

from collections.abc import Iterator, Mapping, Sequence

from bayesmiss.data.profile import has_few_levels
from bayesmiss.errors import listing
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting
from bayesmiss.report import prose
from bayesmiss.report.document import REPORT, Blank, Heading, Only, Paragraph, Part, Picture
from bayesmiss.report.explanations import assumed, in_prose
from bayesmiss.report.headline import Headline
from bayesmiss.report.layouts import trial
from bayesmiss.report.main_analysis import preference
from bayesmiss.report.names import caption_key, in_sentence, mid_sentence, title
from bayesmiss.report.skipped import expected
from bayesmiss.report.tables.attendance import attendance_table
from bayesmiss.report.tables.journal import MOST_ACROSS, journal_table
from bayesmiss.report.verdict import Verdict
from bayesmiss.report.wording import by_assumption, joined

FINDING = Only(REPORT, [Heading("The finding")])
# What each kind of warning means for a reader.
_CONCERNS = {
    "assumption": "the data cast doubt on the assumption",
    "convergence": "the fit did not converge",
    "data": "some of the data could not be used",
    "errors": "the intervals may be too short",
    "extrapolation": "the fit extrapolates beyond the complete observations",
    "identification": "the data barely determine the estimate",
    "misfit": "a working model fits the data poorly",
    "sampling": "the simulation behind the estimate is imprecise",
    "weights": "a few observations have very large weights",
}
_NOT_PROPORTIONAL = 0.01


def sections(headline: Headline, reasons: str | None, skipped: Mapping[str, str]) -> Iterator[Part]:
    """From the headline to the estimates."""
    from bayesmiss.report.plots.curve import curve_plot
    from bayesmiss.report.plots.forest import forest_plot
    from bayesmiss.report.plots.profiles import profile_plot

    setting = headline.verdict.setting
    fits = headline.verdict.fits
    lead = headline.lead
    said = [f"{prose.fitted(setting)}.", *prose.analysis(setting), prose.missing_in_brief(setting)]
    yield Paragraph(joined(said), "What was estimated.")
    yield Paragraph(_assumptions(fits, headline.verdict.main), "What was assumed.")
    if any(fit.converged for fit in fits) and len(fits) > 1:
        caption = f"The {lead.shown.subject}, with 95% CIs.{caption_key(fits)}"
        yield Picture(caption, forest_plot(lead.fits, lead.term, lead.ratios))
    yield from trial.estimand(headline)
    yield from missing_data(setting, reasons)
    yield from _estimates(lead if headline.is_between_arms else headline.verdict, skipped)
    if setting.quantities.curve:
        yield Picture("Each method's curve, with 95% CIs.", curve_plot(fits))
    if setting.visits is not None:
        caption = f"Each arm's mean at each visit, under each method.{caption_key(fits)}"
        yield Picture(caption, profile_plot(fits))


def missing_data(setting: Setting, reasons: str | None) -> Iterator[Part]:
    said = []
    if setting.visits is None:
        yield Heading("The missing data")
        said.append(prose.missing_values(setting))
    else:
        yield Heading("Dropout")
        yield attendance_table(setting)
    if count := setting.n_dropped:
        said.append(f"A further {count:,} could not be used, for reasons given in the appendix.")
    yield Paragraph(joined([*said, _differences(setting)]))
    if setting.missing and reasons:
        yield Paragraph(reasons, "Known reasons for the missing values.")
    elif setting.missing:
        yield Blank(
            "Give the known reasons why values are missing, and how many each accounts for."
        )


def _assumptions(fits: Sequence[FitRecord], main: FitRecord) -> str:
    setting = main.setting
    said = [f"The main analysis, by {in_prose(main)}, assumes that {assumed(main)}."]
    if len({assumed(fit) for fit in fits}) > 1:
        said.append("The other analyses rest on the assumptions shown in Figure 1.")
    elif len(fits) > 1:
        said.append("The other analyses make the same assumption.")
    for role in ("auxiliary", "instrument", "surrogate"):
        if columns := getattr(setting.roles, role):
            what = "auxiliary information" if role == "auxiliary" else f"the {role}"
            said.append(f"We used {listing(map(setting.naming.column, columns))} as {what}.")
    said.append("The data alone cannot show that an assumption about the missing values is true.")
    if setting.parsed.times:
        said.append("The model also assumes proportional hazards and independent censoring.")
    return joined(said)


def _estimates(verdict: Verdict, skipped: Mapping[str, str]) -> Iterator[Part]:
    setting = verdict.setting
    fits = _tabled(verdict)
    said = _concerns(verdict.fits)
    if len(fits) < len(verdict.fits):
        said.insert(0, "The table has a method for each assumption; the appendix has them all.")
    if missed := [mid_sentence(title(setting, label)) for label in expected(setting, skipped)]:
        said.append(f"We could not use {listing(missed, most=30)}; the appendix says why.")
    yield Heading("The estimates")
    yield journal_table(fits, verdict.ratios, trial.arm_terms(setting))
    yield Paragraph(joined(said))


def _tabled(verdict: Verdict) -> list[FitRecord]:
    """The main analysis first. If the methods are too many, the soundest of each assumption."""
    others = [fit for fit in verdict.fits if fit is not verdict.main]
    if len(verdict.fits) > MOST_ACROSS:
        groups = by_assumption(others)
        groups.pop(verdict.main.assumption, None)
        others = [min(group, key=_unsoundness) for group in groups.values()] or others
    return [verdict.main, *others][:MOST_ACROSS]


def _unsoundness(fit: FitRecord) -> tuple[object, ...]:
    return not fit.converged, fit.set_aside, fit.weakly_identified, preference(fit)


def _differences(setting: Setting) -> str:
    """In what the incomplete observations differ most from the others."""
    if not setting.missing or setting.visits is not None:
        return ""
    groups = setting.profile.groups
    groups = groups[has_few_levels(groups)]
    spreads = ((groups["sd_complete"] ** 2 + groups["sd_incomplete"] ** 2) / 2) ** 0.5
    signed = ((groups["mean_incomplete"] - groups["mean_complete"]) / spreads).dropna()
    sizes = signed.abs().groupby(groups["column"]).max().sort_values(ascending=False)
    if not len(sizes):
        return ""
    if sizes.iloc[0] < 0.1:
        return (
            "Complete and incomplete observations differed by under a tenth of a standard "
            "deviation in every recorded variable (Table A1)."
        )
    names = []
    for name, size in sizes[sizes >= 0.1].head(3).items():
        own = signed[groups["column"] == name]
        direction = " higher" if own.iloc[0] > 0 else " lower"
        if len(own) > 1:
            direction = ""  # a category has a difference for each level
        names.append(f"{setting.naming.column(name)} ({size:.2f}{direction})")
    return (
        "In standard deviations, incomplete observations differed from complete ones most in "
        f"{listing(names)}; see Table A1."
    )


def _concerns(fits: Sequence[FitRecord]) -> list[str]:
    names: dict[str, list[str]] = {}
    for fit in fits:
        items = fit.estimate.findings.items
        kinds = [item.kind for item in items if item.severity in ("warning", "weak")]
        if kinds:
            concerns = dict.fromkeys(_CONCERNS.get(k, "a check gave a warning") for k in kinds)
            names.setdefault(listing(concerns), []).append(in_sentence(fit))
    said = [f"For {listing(own, most=30)}, {concern}." for concern, own in names.items()]
    test = fits[0].diagnostics.get("proportional_hazards")
    if test is not None and test["p_value"] < _NOT_PROPORTIONAL:
        said.append("The hazards are not proportional, so each ratio is an average over follow-up.")
    if any(fit.warnings for fit in fits):
        said.append("The appendix has the checks and their warnings.")
    return said
