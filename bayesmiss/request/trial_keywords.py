"""The keywords that only a trial with repeated visits has."""

from collections.abc import Mapping
from typing import Annotated, Any, TypedDict

from bayesmiss.request import parsers
from bayesmiss.request.keyword import Keyword

STRATEGIES = (
    "mar",
    "jump_to_reference",
    "copy_reference",
    "copy_increments",
    "last_mean_carried_forward",
)
FROM_REFERENCE = STRATEGIES[1:4]
COVARIANCES = (
    "unstructured",
    "compound_symmetry",
    "compound_symmetry_heterogeneous",
    "ar1",
    "ar1_heterogeneous",
    "toeplitz",
    "toeplitz_heterogeneous",
)


class TrialKeywords(TypedDict, total=False):
    subject: Annotated[
        str | None,
        Keyword(
            "With repeated visits: the column that says whose row it is.",
            parsers.column_name,
            scope="call",
        ),
    ]
    visit: Annotated[
        str | None,
        Keyword(
            "With repeated visits: the column of planned visits. An absent row is a gap.",
            parsers.column_name,
            scope="call",
        ),
    ]
    arm: Annotated[
        str | Mapping[str, Any] | None,
        Keyword(
            "In a trial: the column of the arms, or {column: level} to name the comparator too.",
            parsers.arm,
            scope="call",
            flag_help="Write COLUMN or COLUMN=LEVEL.",
        ),
    ]
    covariance: Annotated[
        str | None,
        Keyword(
            "That of a subject's visits: unstructured; or compound_symmetry, ar1 or toeplitz, "
            "each also with _heterogeneous.",
            parsers.one_of(*COVARIANCES),
            default="unstructured",
            is_word=True,
        ),
    ]
    covariance_by: Annotated[
        str | None,
        Keyword(
            "A column, such as the arm, whose levels each have their own covariance.",
            parsers.column_name,
        ),
    ]
    reml: Annotated[
        bool | None,
        Keyword(
            "Whether that covariance is found by REML, or else by maximum likelihood.",
            parsers.one_of(True, False),
            default=True,
            flag=bool,
        ),
    ]
    df: Annotated[
        str | None,
        Keyword(
            "For mmrm: satterthwaite, or kenward_roger, which also widens the errors.",
            parsers.one_of("satterthwaite", "kenward_roger"),
            default="satterthwaite",
            is_word=True,
        ),
    ]
    strategy: Annotated[
        str | None,
        Keyword(
            f"How to impute after an intercurrent event: {', '.join(STRATEGIES)}; or a column "
            "with one for each subject. The default is mar.",
            parsers.column_name,
        ),
    ]
    intercurrent: Annotated[
        str | None,
        Keyword(
            "A column that is 1 at the first visit that an intercurrent event affects. By default "
            "the event is dropout.",
            parsers.column_name,
        ),
    ]
    fixed_delta: Annotated[
        float | None,
        Keyword(
            "For a selection model of dropout: the change in the log odds of being seen at a visit "
            "for one unit of its outcome. The default is 0.",
            parsers.between(-float("inf")),
            flag=float,
        ),
    ]


TRIAL_KEYWORDS = tuple(TrialKeywords.__annotations__)
