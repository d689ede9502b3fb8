"""What only a trial's report has."""

from collections.abc import Iterator

from bayesmiss.errors import listing
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting
from bayesmiss.report.document import Block, Bullets, Heading, Paragraph
from bayesmiss.report.explanations import assumed
from bayesmiss.report.headline import Headline
from bayesmiss.report.names import keywords_of, strategy_words
from bayesmiss.report.wording import capitalised


def arm_terms(setting: Setting) -> list[str] | None:
    """The coefficients that compare the arms, if there are any."""
    if setting.visits is None or not setting.quantities.are_coefficients:
        return None
    pairs = zip(setting.terms, setting.quantities.columns, strict=True)
    return [term for term, columns in pairs if setting.visits.arm in columns] or None


def estimand(headline: Headline) -> Iterator[Block]:
    """The estimand's five attributes, as ICH E9(R1) has them."""
    verdict = headline.verdict
    setting = verdict.setting
    visits = setting.visits
    if visits is None:
        return
    naming = setting.naming
    treatments = (
        f"{listing(visits.arms)} ({naming.column(visits.arm)})" if visits.arm else "not compared"
    )
    first = naming.at_level(visits.visit, visits.labels[0])
    items = [
        f"Population: all {visits.n_subjects:,} subjects, whether or not they stayed.",
        f"Treatments: {treatments}.",
        f"Variable: {setting.outcome_label} at {listing([first, *visits.labels[1:]], most=40)}.",
        f"Intercurrent events: {_events(verdict.main)}",
        f"Population-level summary: the {headline.lead.shown.subject}.",
    ]
    yield Heading("The estimand")
    yield Bullets(items, "In the terms of ICH E9(R1)")
    others = {
        strategy_words(keywords_of(setting, fit.method)["strategy"]): assumed(fit)
        for fit in verdict.fits
        if fit.is_strategy and fit is not verdict.main
    }
    if others:
        said = (f"{capitalised(name)} assumes that {words}." for name, words in others.items())
        opening = "The other strategies estimate what happens once treatment has stopped."
        yield Paragraph(" ".join([opening, *said]))


def _events(main: FitRecord) -> str:
    setting = main.setting
    column = keywords_of(setting, main.method).get("intercurrent")
    event = "leaving the trial"
    if column:
        event = f"those marked by {setting.naming.column(str(column))}"
    if main.is_strategy:
        return (
            f"{event}, handled by a treatment-policy strategy. Outcomes after the event count, and "
            f"the missing ones are imputed on the assumption that {assumed(main)}."
        )
    return (
        f"{event}, handled by a hypothetical strategy: the outcomes had the subjects gone on like "
        "those who stayed. Any outcome that was recorded is used as it stands."
    )
