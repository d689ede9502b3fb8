"""The answer for the term of interest, in a few sentences."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from bayesmiss.errors import SpecificationError, listing, suggestion
from bayesmiss.records.comparison import ComparisonRecord
from bayesmiss.records.display import Display
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting
from bayesmiss.report import verdict
from bayesmiss.report.names import in_sentence, method_name
from bayesmiss.report.wording import (
    by_assumption,
    precision_of,
    rounded,
    shown_numbers,
    side,
    status,
)

_DEFAULT_MAIN = ("mmrm", "mi", "calibrated_ipw", "mar_mle", "mar_bayes", "complete_case")
_MARKS = ("", "see warnings", "weakly identified", "set aside", "biased", "did not converge")


@dataclass(frozen=True, eq=False)
class Answer:
    fits: list[FitRecord]  # by assumption
    main: FitRecord
    term: str
    ratios: bool
    pairs: pd.DataFrame  # for every term
    margin: Mapping[str, float] | None = None

    @classmethod
    def of(
        cls,
        c: ComparisonRecord,
        *,
        primary: str | None = None,
        term: str | None = None,
        exponentiate: bool | None = None,
        margin: Mapping[str, float] | None = None,
        bootstrap: int | None = None,
    ) -> "Answer":
        fits = [fit for group in by_assumption(c.fits.values()).values() for fit in group]
        main, term, ratios = (
            main_fit(c, primary),
            c.setting.focus(term),
            c.setting.shows_ratios(exponentiate),
        )
        return cls(fits, main, term, ratios, c.pairs(margin, bootstrap), margin)

    @classmethod
    def of_fit(cls, fit: FitRecord, term: str | None, exponentiate: bool | None) -> "Answer":
        none = pd.DataFrame(columns=["term", "method_a", "method_b", "verdict"])
        return cls(
            [fit], fit, fit.setting.focus(term), fit.setting.shows_ratios(exponentiate), none
        )

    @property
    def setting(self) -> Setting:
        return self.main.setting

    @cached_property
    def shown(self) -> Display:
        return self.setting.display(self.term, self.ratios)

    @property
    def sentence(self) -> str:
        """The estimate, and whether the conclusion holds."""
        if not self.main.converged:
            return f"There is no estimate of the {self.shown.subject} by {in_sentence(self.main)}."
        middle, low, high = map(self._number, shown_numbers(self.main, self.shown))
        by = "" if self.setting.is_pooled else f" by {in_sentence(self.main)}"
        return (
            f"The {self.shown.subject} is {middle} (95% interval {low} to {high}){by}"
            f"{self._conclusion()}."
        )

    @property
    def details(self) -> list[str]:
        """Who concludes what, if they differ; and whether the estimates agree."""
        fits, pairs = self._in_prose
        kinds = verdict.conclusions(verdict.standing(fits), self.term, self.ratios)
        said = []
        if len(kinds) > 1:
            *fewer, (usual, most) = sorted(kinds.items(), key=lambda pair: len(pair[1]))
            parts = [f"{kind} by {listing(names)}" for kind, names in fewer]
            parts.append(f"{usual} by {listing(most) if len(most) < 3 else 'the other methods'}")
            said.append(f"It is {', but '.join(parts)}.")
        if verdict.counted(fits) and verdict.counted(fits)[0].set_aside:
            said.append("The data reject what every fit assumes, so none should be trusted.")
        elif aside := [fit.method for fit in fits if fit.converged and fit.set_aside]:
            names = listing(name.removesuffix(" (set aside)") for name in aside)
            which = "it is" if len(aside) == 1 else "they are"
            said.append(f"The data reject an assumption of {names}, so {which} set aside.")
        said += self._agreement(fits, pairs[pairs["term"] == self.term], is_split=len(kinds) > 1)
        if untested := verdict.untested(fits, pairs):
            said.append(f"Agreement is untested for {listing(untested)}.")
        if "warning" in self.pairs.attrs:
            said.append(self.pairs.attrs["warning"])
        if (strategies := [fit for fit in fits if fit.is_strategy]) and len(fits) > 1:
            names = listing(fit.method for fit in strategies)
            said.append(
                f"The imputation strategies ({names}) differ from the rest by construction, and "
                "are not tested."
            )
        return said

    @property
    def other_terms(self) -> list[str]:
        """Those about which the methods differ; or that there are none."""
        others = [term for term in self.setting.terms if term not in (self.term, "Intercept")]
        standing, pairs = verdict.standing(self.fits), verdict.counted_pairs(self.fits, self.pairs)
        if not others or not len(pairs):
            return []
        apart = set(pairs.loc[pairs["verdict"] == "disagree", "term"])
        split = {t for t in others if len(verdict.conclusions(standing, t, self.ratios)) > 1}
        said = []
        for terms, words in [
            (apart, "estimates disagree"),
            (split, "conclusion depends on the method"),
        ]:
            if labels := [self.setting.naming.mention(term) for term in others if term in terms]:
                named = listing(labels) if len(labels) <= 3 else f"{len(labels)} of them"
                said.append(f"Among the other terms, the {words} for {named}.")
        return said or ["The methods do not conflict about any other term."]

    @property
    def margins(self) -> list[str]:
        """For each term that was given a margin, whether the estimates lie within it."""
        pairs, said = verdict.counted_pairs(self.fits, self.pairs), []
        for term, margin in (self.margin or {}).items():
            if len(own := pairs[pairs["term"] == term]):
                are = "are" if (own["bound"] < own["margin"]).all() else "are not shown to be"
                name = self.setting.naming.mention(term)
                # A margin is for one unit, however many the estimates are shown for.
                size = f"{margin:g}" + (" per unit" if self.setting.naming.per(term) != 1 else "")
                said.append(f"The differences for {name} {are} inside the margin of {size}.")
        return said

    @cached_property
    def _in_prose(self) -> tuple[list[FitRecord], pd.DataFrame]:
        return verdict.with_marks(self.fits, self.pairs)

    @cached_property
    def _precision(self) -> float:
        return precision_of(self.fits, self.shown)

    def _number(self, value: float) -> str:
        return rounded(value, self._precision, self.shown.unit)

    def _conclusion(self) -> str:
        standing, null = verdict.standing(self.fits), self.shown.null
        is_alone = len(self.fits) == 1 or self.main not in standing
        if null is None:
            values = [self.shown(fit.params[self.term]) for fit in standing]
            low, high = self._number(min(values)), self._number(max(values))
            return (
                ""
                if is_alone or low == high
                else f", and the methods' estimates run from {low} to {high}"
            )
        _, lowest, highest = shown_numbers(self.main, self.shown)
        said = side(lowest, highest, null)
        if is_alone:
            return f", which is {said}"
        if len(verdict.conclusions(standing, self.term, self.ratios)) > 1:
            return f", which is {said}, but that conclusion depends on the method"
        which = "that the data do not reject" if any(f.set_aside for f in self.fits) else "fitted"
        every = "any" if said.startswith("not") else "every"
        scope = every if len(by_assumption(standing)) > 1 else "the one"
        pairs = verdict.counted_pairs(self.fits, self.pairs[self.pairs["term"] == self.term])
        though = (
            ", though the methods disagree on its size"
            if (pairs["verdict"] == "disagree").any()
            else ""
        )
        return f", and it is {said} under {scope} assumption {which}{though}"

    def _agreement(
        self, fits: list[FitRecord], pairs: pd.DataFrame, *, is_split: bool
    ) -> list[str]:
        pairs = verdict.counted_pairs(fits, pairs)
        causes = {
            "assumptions": "so one of their assumptions about the gaps fails",
            "models": "which points to a working model and not to the assumption about the gaps",
        }
        if found := verdict.disagreements(fits, pairs):
            said = [
                f"Some estimates disagree by more than chance ({verdict.sides(apart)}), "
                f"{causes[kind]}."
                for kind, apart in found.items()
            ]
            return [*said, *self._overlap(fits, pd.concat(found.values()))]
        if not len(pairs):
            return []
        same = "No two estimates differ by more than chance"
        if any(fit.is_strategy for fit in fits):
            same = "No two of the estimates that can be compared differ by more than chance"
        elif any(fit.set_aside for fit in fits) and not verdict.counted(fits)[0].set_aside:
            same = "No two of the other estimates differ by more than chance"
        if (pairs["verdict"] == "inconclusive").any():
            return [f"{same}, though some are too imprecise to be shown to agree."]
        if is_split and not any(fit.is_strategy for fit in fits):
            return [f"{same}: the conclusion turns on small differences in the intervals."]
        return [f"{same}."]

    def _overlap(self, fits: list[FitRecord], apart: pd.DataFrame) -> list[str]:
        """Why fits can disagree though their intervals overlap, if they do."""
        ends = {fit.method: shown_numbers(fit, self.shown)[1:] for fit in fits}
        pairs = ((ends[row.method_a], ends[row.method_b]) for row in apart.itertuples())
        if not any(one[0] < other[1] and other[0] < one[1] for one, other in pairs):
            return []
        return [
            "Their intervals overlap, but the methods share the same data, so even a small "
            "difference between them can be more than chance."
        ]


def main_fit(c: ComparisonRecord, label: str | None) -> FitRecord:
    if label is None:
        return min(c.fits.values(), key=unfitness)
    if label not in c.fits:
        raise SpecificationError(
            f"primary= names {label!r}, which is not among the fits. "
            f"{c.skipped.get(label) or suggestion(label, c.fits)}"
        )
    return c.fits[label]


def unfitness(fit: FitRecord) -> tuple[int, bool, int]:
    """Any fit with no mark comes before one that has a mark, and a lighter mark before a worse."""
    order = [*_DEFAULT_MAIN, method_name(fit.setting, fit.method)]
    return _MARKS.index(status(fit)), fit.is_strategy, order.index(order[-1])
