"""What only a trial's report has."""

from collections.abc import Sequence

from bayesmiss.errors import listing
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting
from bayesmiss.report.document import Block, Bullets, Heading, Paragraph, Picture
from bayesmiss.report.explanations import assumed
from bayesmiss.report.finding import Answer
from bayesmiss.report.names import dagger_key, keywords_of, strategy_words
from bayesmiss.report.plots.profiles import profile_plot
from bayesmiss.report.wording import capitalised


def arm_terms(setting: Setting) -> list[str] | None:
    """The coefficients that compare the arms, if there are any."""
    if setting.visits is None or not setting.quantities.are_coefficients:
        return None
    pairs = zip(setting.terms, setting.quantities.columns, strict=True)
    return [term for term, columns in pairs if setting.visits.arm in columns] or None


def profiles(fits: Sequence[FitRecord]) -> list[Block]:
    caption = f"Each arm's mean at each visit, under each method.{dagger_key(fits)}"
    return [Picture(caption, profile_plot(fits))]


def estimand(answer: Answer) -> list[Block]:
    """Its five attributes, as ICH E9(R1) has them."""
    setting, visits = answer.setting, answer.setting.visits
    if visits is None:
        return []
    naming, arms = setting.naming, visits.arms
    treatments = f"{listing(arms)} ({naming.column(visits.arm)})" if visits.arm else "not compared"
    first = naming.at_level(visits.visit, visits.labels[0])
    items = [
        f"Population: all {visits.n_subjects:,} subjects, whether or not they stayed.",
        f"Treatments: {treatments}.",
        f"Variable: {setting.outcome_label} at {listing([first, *visits.labels[1:]], most=40)}.",
        f"Intercurrent events: {_events(answer.main)}",
        f"Population-level summary: the {answer.lead.shown.subject}.",
    ]
    blocks: list[Block] = [
        Heading("The estimand"),
        Paragraph("In the terms of ICH E9(R1):"),
        Bullets(items),
    ]
    others = {
        strategy_words(keywords_of(setting, fit.method)["strategy"]): assumed(fit)
        for fit in answer.fits
        if fit.is_strategy and fit is not answer.main
    }
    if others:
        said = (f"{capitalised(name)} assumes that {words}." for name, words in others.items())
        opening = "The other strategies estimate what happens once treatment has stopped."
        blocks.append(Paragraph(" ".join([opening, *said])))
    return blocks


def _events(main: FitRecord) -> str:
    setting = main.setting
    column = keywords_of(setting, main.method).get("intercurrent")
    event = (
        f"those marked by {setting.naming.column(str(column))}" if column else "leaving the trial"
    )
    if main.is_strategy:
        return (
            f"{event}, handled by a treatment-policy strategy. Outcomes after the event count, and "
            f"those not seen are imputed on the assumption that {assumed(main)}."
        )
    return (
        f"{event}, handled by a hypothetical strategy: the outcomes had the subjects gone on like "
        "those who stayed. Any outcome that was recorded is used as it stands."
    )
