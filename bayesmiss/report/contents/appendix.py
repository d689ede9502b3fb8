"""Everything about some fits that the body of a report leaves out."""

from collections.abc import Mapping

from bayesmiss.errors import listing
from bayesmiss.report import explanations
from bayesmiss.report.contents import common
from bayesmiss.report.document import Block, Bullets, Heading, Paragraph
from bayesmiss.report.finding import Answer
from bayesmiss.report.names import SHORT, flagged, keywords_of
from bayesmiss.report.tables.differences import agreement_table, difference_tables
from bayesmiss.report.tables.journal import in_pages, journal_table
from bayesmiss.report.verdict import Verdict
from bayesmiss.report.wording import by_assumption, capitalised


def all_estimates(answer: Answer) -> list[Block]:
    terms = sorted(answer.setting.terms, key=lambda term: term == "Intercept")
    tables = [journal_table(page, answer.ratios, terms) for page in in_pages(answer.fits)]
    return [Heading("Every estimate", 2), *tables]


def agreement(answer: Answer) -> list[Block]:
    found = Verdict.of(answer.fits, answer.pairs, answer.margin, answer.ratios, marks=True)
    blocks: list[Block] = [Heading("Whether the methods agree", 2)]
    if len(answer.fits) > 1:
        blocks += [*difference_tables(answer), agreement_table(answer)]
    blocks += map(Paragraph, found.opening)
    blocks += [
        Paragraph(" ".join(said), f"{answer.setting.display(term, answer.ratios).label}.")
        for term, said in found.by_term.items()
        if term != "Intercept" or len(found.by_term) == 1
    ]
    return [*blocks, Paragraph(" ".join(found.closing))] if found.closing else blocks


def methods(answer: Answer, skipped: Mapping[str, str]) -> list[Block]:
    blocks: list[Block] = [Heading("The methods and their working models", 2)]
    firsts: dict[str, str] = {}
    speakers: dict[str, list[str]] = {}
    for fit in answer.fits:
        for item in fit.estimate.findings.items:
            if item.severity == "note" and item.kind not in ("implied", "model"):
                speakers.setdefault(item.text, []).append(fit.method)
    for assumption, group in by_assumption(answer.fits).items():
        assumes = dict.fromkeys(map(explanations.assumed, group))
        blocks.append(Paragraph(f"{capitalised('; or '.join(assumes))}.", f"{SHORT[assumption]}."))
        items = []
        for fit in group:
            said = [f"{flagged(fit)}, {fit.method} in code: {explanations.in_prose(fit)}."]
            own = keywords_of(fit.setting, fit.method)
            own = {k: v for k, v in own.items() if not k.endswith("model") and k != "mechanism"}
            if own:
                said.append(f"Options: {', '.join(common.arguments(own))}.")
            notes = [item for item in fit.estimate.findings.items if item.severity == "note"]
            if working := "; ".join(note.sentence for note in notes if note.kind == "model"):
                first = firsts.setdefault(working, fit.method)
                said.append(
                    f"Working models: {working if first == fit.method else f'those of {first}'}."
                )
            own_notes = [note.text for note in notes if note.kind not in ("implied", "model")]
            said += [text for text in own_notes if len(speakers[text]) == 1]
            items.append(" ".join(said))
        blocks.append(Bullets(items))
    if common_notes := [
        f"{listing(who)}: {text}" for text, who in speakers.items() if len(who) > 1
    ]:
        blocks += [Paragraph("", "Notes on several methods."), Bullets(common_notes)]
    if skipped:
        blocks.append(
            Bullets(common.grouped({k: [f"Not fitted. {v}"] for k, v in skipped.items()}))
        )
    return blocks
