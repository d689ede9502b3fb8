"""Sizes well above real use, past which input is refused before memory runs out."""

from bayesmiss.errors import DataError, SpecificationError

MAX_BYTES = 2 * 1024**3
MAX_ROWS = 20_000_000
MAX_LEVELS = 500  # of a category
MAX_MODELLED_LEVELS = 100  # of a category that is imputed or given a model
MAX_VISITS = 40
MAX_COLUMNS = 1000  # of a model, or of a table that is imputed without one
MAX_CELLS = 500_000_000  # a model's rows times its columns


def require_few_rows(count: int, subject: str) -> None:
    if count > MAX_ROWS:
        raise DataError(
            f"{subject} {count:,} rows; the limit is {MAX_ROWS:,}. Use a random sample."
        )


def require_few_bytes(count: int, subject: str) -> None:
    if count > MAX_BYTES:
        raise DataError(
            f"{subject} {count / 1024**3:.1f} GB; the limit is {MAX_BYTES // 1024**3} GB. Export "
            "only the columns that you need."
        )


def require_few_cells(count: int, subject: str, remedy: str) -> None:
    if count > MAX_CELLS:
        raise SpecificationError(
            f"{subject} {count:,} numbers; the limit is {MAX_CELLS:,}. {remedy}"
        )


def require_few_imputed_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise DataError(
            f"The data have {count:,} columns; without a formula the limit is {MAX_COLUMNS:,}. "
            "Keep those of your analyses, and those that predict their missing values."
        )


def require_few_modelled_levels(name: str, count: int) -> None:
    if count > MAX_MODELLED_LEVELS:
        raise DataError(
            f"'{name}' has {count} levels, too many to model or impute; the limit is "
            f"{MAX_MODELLED_LEVELS}. Merge its levels, or leave it out if it is an identifier."
        )
