"""The answer for the term of interest, in a few sentences."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pandas as pd

from bayesmiss.errors import listing
from bayesmiss.numerics.linalg import Array
from bayesmiss.records.comparison import ComparisonRecord
from bayesmiss.records.display import Display
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.interactions import Subgroup, subgroups
from bayesmiss.records.setting import Setting
from bayesmiss.report import verdict
from bayesmiss.report.headline import first_sentence, question_of_arm, question_of_curve
from bayesmiss.report.main_analysis import main_fit, planned_fit
from bayesmiss.report.names import by_heading, in_sentence
from bayesmiss.report.wording import (
    precision_of,
    rounded,
    shown_numbers,
)


@dataclass(frozen=True, eq=False)
class Answer:
    fits: list[FitRecord]  # by assumption
    main: FitRecord
    term: str
    ratios: bool
    pairs: pd.DataFrame  # for every term
    margin: Mapping[str, float] | None = None
    planned: FitRecord | None = None  # the main analysis by design, which ``main`` may stand in for
    between_arms: "Answer | None" = None  # the same for a trial's arms, if they are the question
    is_asked_for: bool = False  # whether the user chose the term
    in_subgroup: "Answer | None" = None  # the same for a subgroup that the coefficient is not for
    subgroups: Sequence[Subgroup] = ()  # of a term in an interaction; the headline's comes first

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
        fits = [fit for group in by_heading(list(c.fits.values())).values() for fit in group]
        # This comes first because it makes the resamples, of which the other views' are a function.
        pairs = c.pairs(margin, bootstrap)
        ratios = c.setting.shows_ratios(exponentiate)
        answer = cls(fits, main_fit(c, primary), "", ratios, pairs, margin, planned_fit(c, primary))
        return answer._about(term, c, partial(cls.of, primary=primary, bootstrap=bootstrap))

    @classmethod
    def of_fit(cls, fit: FitRecord, term: str | None, exponentiate: bool | None) -> "Answer":
        none = pd.DataFrame(columns=["term", "method_a", "method_b", "verdict"])
        answer = cls([fit], fit, "", fit.setting.shows_ratios(exponentiate), none)
        return answer._about(term, fit, cls.of_fit)

    def _about(
        self, term: str | None, result: ComparisonRecord | FitRecord, of: Callable[..., "Answer"]
    ) -> "Answer":
        """With its term. ``of`` makes the answer for another view of the result."""
        setting = self.setting
        asked = term or setting.call.ours.get("term")
        if _is_about_arms(self.main, asked):
            arms = of(result.between_arms(), term=term, exponentiate=None)
            return replace(self, term=setting.focus(), between_arms=arms, is_asked_for=bool(asked))
        term = setting.focus(term)
        groups = [] if setting.subgroup_of else subgroups(setting.naming, setting.typical, term)
        first = None
        if groups and groups[0].weights != {term: 1}:
            first = of(result.in_subgroup(term, groups[0]), term=term, exponentiate=self.ratios)
        return replace(
            self, term=term, is_asked_for=bool(asked), in_subgroup=first, subgroups=groups
        )

    @property
    def lead(self) -> "Answer":
        """The one with which a result begins."""
        return self.between_arms or self.in_subgroup or self

    @property
    def setting(self) -> Setting:
        return self.main.setting

    @cached_property
    def shown(self) -> Display:
        return self.setting.display(self.term, self.ratios)

    @property
    def headline(self) -> str:
        """The main analysis's estimate; and then whether the other methods bear it out."""
        setting = self.setting
        lead = self.lead
        if not self.is_asked_for and not lead.setting.quantities.description:
            if setting.visits and setting.visits.arm_candidates:
                return question_of_arm(setting.visits.arm_candidates)
            if column := setting.naming.factors(self.term)[0].curve_of:
                return question_of_curve(column, setting.naming.column(column))
        also = lead._other_arms() | self._other_subgroups()
        whose = ""
        if also:
            arms = lead.setting.arm_difference(lead.term)[0]
            whose = f" for {arms}" if arms else f" {self.subgroups[0].words}"
        said = [first_sentence(lead.main, lead.shown, lead._precision, also)]
        said.append(lead._other_methods(whose))
        if self.planned is not None and self.planned is not self.main:
            said.append(f"The planned analysis, {in_sentence(self.planned)}, could not be used.")
        if self.main.estimate.findings.warns_of("extrapolation"):
            said.append("The estimate extrapolates beyond the observed values: see the warnings.")
        return " ".join(filter(None, said))

    def _other_arms(self) -> dict[str, Array]:
        visits = self.setting.visits
        at_end = visits.differences_at(visits.labels[-1:]) if visits else []
        others = [t for t in at_end[1:] if self.term == at_end[0] and t in self.setting.terms]
        return {
            f"for {self.setting.arm_difference(term)[0]}": shown_numbers(
                self.main, replace(self.shown, term=term)
            )
            for term in others
        }

    def _other_subgroups(self) -> dict[str, Array]:
        return {
            group.words: shown_numbers(self.main.in_subgroup(self.term, group), self.shown)
            for group in self.subgroups[1:]
        }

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
            rests = "rests" if len(aside) == 1 else "rest"
            which = "it is" if len(aside) == 1 else "they are"
            said.append(f"The data reject what {names} {rests} on, so {which} set aside.")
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

    def _other_methods(self, whose: str) -> str:
        """``whose`` names the subgroup, if the first sentence has several."""
        standing = verdict.standing(self.fits)
        others = [fit for fit in standing if fit is not self.main]
        if not others or not self.main.converged:
            return ""
        if self.shown.null is None:
            values = [self.shown(fit.params[self.term]) for fit in standing]
            low = self._number(min(values))
            high = self._number(max(values))
            return "" if low == high else f"The methods' estimates run from {low} to {high}."
        if len(verdict.conclusions([self.main, *others], self.term, self.ratios)) > 1:
            return f"That conclusion{whose} depends on the method."
        said = "The other methods reach" if len(others) > 1 else "The other method reaches"
        if len(standing) < sum(fit.converged and fit.assumption != "naive" for fit in self.fits):
            said = "The methods that are not set aside reach"
        said += f" the same conclusion{whose}"
        pairs = verdict.counted_pairs(self.fits, self.pairs[self.pairs["term"] == self.term])
        if (pairs["verdict"] == "disagree").any():
            said += ", though they disagree on its size"
        if self.main.n_missing and all(map(_assumes_at_random, [self.main, *others])):
            none = "none of them" if len(others) > 1 else "neither"
            said += f", but {none} allows for data that are missing not at random"
        return f"{said}."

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
        overlaps = [one[0] < other[1] and other[0] < one[1] for one, other in pairs]
        if not any(overlaps):
            return []
        whose = "Their" if all(overlaps) else "Some of their"
        return [
            f"{whose} intervals overlap, but the methods share the same data, so even a small "
            "difference between them can be more than chance."
        ]


def _is_about_arms(fit: FitRecord, term: str | None) -> bool:
    """Whether the question is a trial's own, and not one about a coefficient."""
    visits = fit.setting.visits
    if visits is None or fit.arm_differences is None:
        return False
    return term in (None, visits.arm, *fit.arm_differences.quantities.names)


def _assumes_at_random(fit: FitRecord) -> bool:
    """If only the outcome is missing, that is what the complete cases assume too."""
    only_outcome = set(fit.setting.missing).isdisjoint(fit.setting.parsed.predictors.columns)
    return fit.assumption == "mar" or (fit.assumption == "outcome_independent" and only_outcome)
