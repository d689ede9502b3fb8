"""The part of a report that a journal prints. It has no code name and no formula."""

from collections.abc import Mapping, Sequence

from bayesmiss.data.profile import has_few_levels
from bayesmiss.errors import listing
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.records.setting import Setting
from bayesmiss.report import curve_words, prose
from bayesmiss.report.contents import trial
from bayesmiss.report.document import Blank, Block, Heading, Paragraph, Picture
from bayesmiss.report.explanations import assumed, in_prose
from bayesmiss.report.finding import Answer
from bayesmiss.report.main_analysis import preference
from bayesmiss.report.names import dagger_key, in_sentence, mid_sentence, title
from bayesmiss.report.plots.curve import curve_plot
from bayesmiss.report.plots.forest import forest_plot
from bayesmiss.report.skipped import expected
from bayesmiss.report.summaries.sensitivity import headline
from bayesmiss.report.tables.attendance import attendance_table
from bayesmiss.report.tables.journal import MOST_ACROSS, journal_table
from bayesmiss.report.wording import by_assumption, shown_numbers, side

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


def finding(answer: Answer, curve: SensitivityRecord | None) -> list[Block]:
    setting, main, fits = answer.setting, answer.main, answer.fits
    lead = answer.lead
    found = [answer.headline, *lead.details]
    # A curve follows the coefficient, which may not be the effect that the first sentence gives.
    if curve is not None and answer.in_subgroup is None:
        found.append(_tipping(lead, curve))
    estimated = [prose.fitted(setting), *prose.model_matrix(setting), *prose.estimand(setting)]
    estimated.append(prose.gaps_in_brief(setting))
    assumes = f"The main analysis, by {in_prose(main)}, assumes that {assumed(main)}."
    if len(fits) > 1:
        others = len({assumed(fit) for fit in fits}) - 1
        varied = (
            "rest on the assumptions shown in Figure 1" if others else "make the same assumption"
        )
        assumes += f" The other analyses {varied}."
    for role in ("auxiliary", "instrument", "surrogate"):
        if columns := getattr(setting.roles, role):
            what = "auxiliary information" if role == "auxiliary" else f"the {role}"
            assumes += f" We used {listing(map(setting.naming.column, columns))} as {what}."
    assumes += " The data alone cannot show that an assumption about the gaps is true."
    if setting.parsed.times:
        assumes += " The model also assumes proportional hazards and independent censoring."
    blocks: list[Block] = [
        Heading("The finding"),
        Paragraph(" ".join(found)),
        Paragraph(" ".join(estimated), "What was estimated."),
        Paragraph(assumes, "What was assumed."),
    ]
    if any(fit.converged for fit in fits) and len(fits) > 1:
        caption = f"The {lead.shown.subject}, with 95% CIs.{dagger_key(fits)}"
        blocks.append(Picture(caption, forest_plot(lead.fits, lead.term, lead.ratios)))
    return blocks


def _tipping(answer: Answer, curve: SensitivityRecord) -> str:
    """A curve by another method may start from another conclusion, and then this says so."""
    (origin,), null = curve.origin.itertuples(), curve.null
    if null is not None and answer.main.converged:
        start = side(origin.conf_low, origin.conf_high, null)
        _, low, high = shown_numbers(answer.main, answer.shown)
        if start != side(low, high, null):
            return (
                f"A tipping-point analysis by {curve_words.method(curve)} starts from an estimate "
                f"that is {start}; there, {headline(curve)}."
            )
    return f"In a {'sensitivity' if null is None else 'tipping-point'} analysis, {headline(curve)}."


def gaps(setting: Setting, reasons: str | None) -> list[Block]:
    said = [*prose.exclusions(setting), *_differences(setting)]
    why = Blank("Give the known reasons why values are missing, and how many each accounts for.")
    blocks: list[Block] = [Heading("Dropout" if setting.visits else "The missing data")]
    if setting.visits is not None:
        blocks += [attendance_table(setting), *([Paragraph(" ".join(said))] if said else [])]
    else:
        blocks.append(Paragraph(" ".join([prose.gaps(setting), *said])))
    if not setting.missing:
        return blocks
    return [*blocks, Paragraph(reasons, "Known reasons for the gaps.") if reasons else why]


def estimates(answer: Answer, skipped: Mapping[str, str]) -> list[Block]:
    setting = answer.setting
    lead = answer.between_arms or answer
    fits = _tabled(lead)
    said = [*lead.other_terms, *answer.margins, *_concerns(answer.fits)]
    if missed := [mid_sentence(title(setting, label)) for label in expected(setting, skipped)]:
        said.append(f"We could not use {listing(missed, most=30)}; the appendix says why.")
    if len(fits) < len(answer.fits):
        said.insert(0, "The table has a method for each assumption; the appendix has them all.")
    table = journal_table(fits, lead.ratios, trial.arm_terms(lead.setting))
    blocks: list[Block] = [Heading("The estimates"), table]
    if said:
        blocks.append(Paragraph(" ".join(said)))
    if setting.quantities.curve:
        blocks.append(Picture("Each method's curve, with 95% CIs.", curve_plot(answer.fits)))
    if setting.visits is not None:
        blocks += trial.profiles(answer.fits)
    return blocks


def _tabled(answer: Answer) -> list[FitRecord]:
    """The main analysis first. If the methods are too many, the soundest of each assumption."""
    others = [fit for fit in answer.fits if fit is not answer.main]
    if len(answer.fits) > MOST_ACROSS:
        groups = by_assumption(others)
        groups.pop(answer.main.assumption, None)
        others = [min(group, key=_unsoundness) for group in groups.values()] or others
    return [answer.main, *others][:MOST_ACROSS]


def _unsoundness(fit: FitRecord) -> tuple[object, ...]:
    return not fit.converged, fit.set_aside, fit.weakly_identified, preference(fit)


def _differences(setting: Setting) -> list[str]:
    """In what the incomplete observations differ most from the others."""
    if not setting.missing or setting.visits is not None:
        return []
    groups = setting.profile.groups
    groups = groups[has_few_levels(groups)]
    spreads = ((groups["sd_complete"] ** 2 + groups["sd_incomplete"] ** 2) / 2) ** 0.5
    signed = ((groups["mean_incomplete"] - groups["mean_complete"]) / spreads).dropna()
    sizes = signed.abs().groupby(groups["column"]).max().sort_values(ascending=False)
    if not len(sizes):
        return []
    if sizes.iloc[0] < 0.1:
        return [
            "Complete and incomplete observations differed by under a tenth of a standard "
            "deviation in every recorded variable (Table A1)."
        ]
    names = []
    for name, size in sizes[sizes >= 0.1].head(3).items():
        own = signed[groups["column"] == name]
        # A category has a difference for each level, and so no one direction.
        direction = "" if len(own) > 1 else " higher" if own.iloc[0] > 0 else " lower"
        names.append(f"{setting.naming.column(name)} ({size:.2f}{direction})")
    return [
        "In standard deviations, incomplete observations differed from complete ones most in "
        f"{listing(names)}; see Table A1."
    ]


def _concerns(fits: Sequence[FitRecord]) -> list[str]:
    names: dict[str, list[str]] = {}
    for fit in fits:
        items = fit.estimate.findings.items
        kinds = [item.kind for item in items if item.severity in ("warning", "weak")]
        if kinds:
            concern = listing(
                dict.fromkeys(_CONCERNS.get(k, "a check gave a warning") for k in kinds)
            )
            names.setdefault(concern, []).append(in_sentence(fit))
    said = [f"For {listing(own, most=30)}, {concern}." for concern, own in names.items()]
    test = fits[0].diagnostics.get("proportional_hazards")
    if test is not None and test["p_value"] < _NOT_PROPORTIONAL:
        said.append("The hazards are not proportional, so each ratio is an average over follow-up.")
    if any(fit.warnings for fit in fits):
        said.append("The appendix has the checks and their warnings.")
    return said
