"""The answer for the term of interest, in a few sentences."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from bayesmiss.errors import listing
from bayesmiss.records.comparison import ComparisonRecord
from bayesmiss.records.display import Display
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting
from bayesmiss.report import verdict
from bayesmiss.report.headline import first_sentence, question_of_arm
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
        term = term or c.setting.call.ours.get("term")
        fits = [fit for group in by_heading(list(c.fits.values())).values() for fit in group]
        # This comes first because it makes the resamples, of which the arms' are a function.
        pairs = c.pairs(margin, bootstrap)
        between_arms = None
        if _is_about_arms(fits[0], term):
            between_arms = cls.of(c.between_arms(), primary=primary, term=term, bootstrap=bootstrap)
        return cls(
            fits,
            main_fit(c, primary),
            c.setting.focus(None if between_arms else _known(c.setting, term)),
            c.setting.shows_ratios(exponentiate),
            pairs,
            margin,
            planned_fit(c, primary),
            between_arms,
            term is not None,
        )

    @classmethod
    def of_fit(cls, fit: FitRecord, term: str | None, exponentiate: bool | None) -> "Answer":
        term = term or fit.setting.call.ours.get("term")
        between_arms = None
        if _is_about_arms(fit, term):
            between_arms = cls.of_fit(fit.between_arms(), term, None)
        return cls(
            [fit],
            fit,
            fit.setting.focus(None if between_arms else _known(fit.setting, term)),
            fit.setting.shows_ratios(exponentiate),
            pd.DataFrame(columns=["term", "method_a", "method_b", "verdict"]),
            between_arms=between_arms,
            is_asked_for=term is not None,
        )

    @property
    def lead(self) -> "Answer":
        """The one with which a result begins."""
        return self.between_arms or self

    @property
    def setting(self) -> Setting:
        return self.main.setting

    @cached_property
    def shown(self) -> Display:
        return self.setting.display(self.term, self.ratios)

    @property
    def headline(self) -> str:
        """The main analysis's estimate; and then whether the other methods bear it out."""
        if self.between_arms is not None:
            return self.between_arms.headline
        visits = self.setting.visits
        is_open = not self.is_asked_for and not self.setting.quantities.description
        if visits and visits.arm_candidates and is_open:
            return question_of_arm(visits.arm_candidates)
        at_end = visits.differences_at(visits.labels[-1:]) if visits else []
        also = [t for t in at_end[1:] if self.term == at_end[0] and t in self.setting.terms]
        said = [first_sentence(self.main, self.shown, self._precision, also), self._other_methods()]
        if self.planned is not None and self.planned is not self.main:
            said.append(f"The planned analysis, {in_sentence(self.planned)}, could not be used.")
        return " ".join(filter(None, said))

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

    def _other_methods(self) -> str:
        standing = verdict.standing(self.fits)
        others = [fit for fit in standing if fit is not self.main]
        if not others or not self.main.converged:
            return ""
        if self.shown.null is None:
            values = [self.shown(fit.params[self.term]) for fit in standing]
            low = self._number(min(values))
            high = self._number(max(values))
            return "" if low == high else f"The methods' estimates run from {low} to {high}."
        whose = ""
        if len(self.setting.visits.arms if self.setting.visits else ()) > 2:
            arms = self.setting.arm_difference(self.term)[0]
            whose = f" for {arms}" if arms else ""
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
            said += ", but none of them allows for data that are missing not at random"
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
        if not any(one[0] < other[1] and other[0] < one[1] for one, other in pairs):
            return []
        return [
            "Their intervals overlap, but the methods share the same data, so even a small "
            "difference between them can be more than chance."
        ]


def _is_about_arms(fit: FitRecord, term: str | None) -> bool:
    """Whether the question is a trial's own, and not one about a coefficient."""
    visits = fit.setting.visits
    if visits is None or fit.arm_differences is None:
        return False
    return term in (None, visits.arm, *fit.arm_differences.quantities.names)


def _known(setting: Setting, term: str | None) -> str | None:
    """The call's own term may not be among those of a contrast that was taken from it."""
    return None if term == setting.call.ours.get("term") else term


def _assumes_at_random(fit: FitRecord) -> bool:
    """If only the outcome is missing, that is what the complete cases assume too."""
    only_outcome = set(fit.setting.missing).isdisjoint(fit.setting.parsed.predictors.columns)
    return fit.assumption == "mar" or (fit.assumption == "outcome_independent" and only_outcome)
