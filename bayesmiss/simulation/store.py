"""A folder that keeps a study's finished replicates, so that it can be resumed or extended."""

import functools
import hashlib
import inspect
import json
import os
import re
import time
from collections.abc import Sequence
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmiss.data.atomic import replacing
from bayesmiss.errors import DataError, SpecificationError
from bayesmiss.fitting.call import plain_keywords
from bayesmiss.fitting.defaults import METHODS_ADDED_SINCE, Defaults
from bayesmiss.fitting.registry import BUILT_IN
from bayesmiss.simulation.job import Era, Job, Outcome, Replicate
from bayesmiss.version import __version__

FORMAT = 2
_ABOUT = "study.json"
_SECONDS_TO_BEGIN = 5
_REPLICATES_CHECKED = 5


class _About(NamedTuple):
    n: int
    study: dict[str, Any]
    era: Era
    release: str | None  # that began it; None before 0.3


def era_of(folder: Any) -> Era:
    """That of the study in a folder; today's if there is none."""
    about = _read_about(folder)
    return Era() if about is None else about.era


def _read_about(folder: Any) -> _About | None:
    path = Path(folder).expanduser() / _ABOUT
    try:
        if not path.exists():
            return None
        # It is empty for a moment, while another process begins the store.
        deadline = time.monotonic() + _SECONDS_TO_BEGIN
        while not path.stat().st_size and time.monotonic() < deadline:
            time.sleep(0.05)
        kept = json.loads(path.read_text(encoding="utf-8"))
        if int(kept["format"]) > FORMAT:
            raise DataError(
                f"store='{folder}' was made by a newer bayesmiss. Upgrade, or name a new folder."
            )
        if kept["format"] == 1:
            kept["defaults"] = {}
            kept["methods"] = [name for name in BUILT_IN if name not in METHODS_ADDED_SINCE]
        era = Era(Defaults.recorded(kept["defaults"]), tuple(kept["methods"]))
        study = _resolved(dict(kept["study"]), era.defaults)
        return _About(int(kept["n"]), study, era, kept.get("bayesmiss"))
    except OSError as error:
        raise DataError(f"store='{folder}' cannot be used: {error.strerror}.") from None
    except DataError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DataError(f"'{path}' is damaged, or is not a study's. Name a new folder.") from None


def _resolved(study: dict[str, Any], defaults: Defaults) -> dict[str, Any]:
    """With the defaults written out, since giving a keyword its default makes no other study."""
    methods = {
        label: [name, defaults.keywords | own] for label, (name, own) in study["methods"].items()
    }
    return study | {"keywords": defaults.keywords | study["keywords"], "methods": methods}


class Store:
    """Each batch is written whole or not at all, so a running study may be killed."""

    def __init__(self, folder: Any, job: Job, n: int) -> None:
        self._folder, self._job = Path(folder).expanduser(), job
        if _read_about(folder) is None:
            self._begin(folder, n)
        # Another study may have begun it first, so even a new store is checked.
        self._about = about = _read_about(folder)
        assert about is not None
        ours = _resolved(json.loads(json.dumps(_identity(job, about.n))), job.defaults)
        if differing := [key for key in ours if about.study.get(key) != ours[key]]:
            raise SpecificationError(
                f"store='{folder}' belongs to a different study, with other "
                f"{' and '.join(differing)}. Only replicates= and n= may change. Name a new "
                "folder."
            )

    def _begin(self, folder: Any, n: int) -> None:
        about = {
            "format": FORMAT,
            "bayesmiss": __version__,
            "n": n,
            "study": _identity(self._job, n),
        }
        about |= {"defaults": asdict(self._job.defaults), "methods": list(BUILT_IN)}
        path = self._folder / _ABOUT
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            is_taken = any(not each.name.startswith(".") for each in self._folder.iterdir())
            if is_taken and not path.exists():
                raise SpecificationError(
                    f"store='{folder}' holds other files. Name a new or empty folder."
                )
            _create_if_absent(path, json.dumps(about))
        except OSError as error:
            raise DataError(f"store='{folder}' cannot be used: {error.strerror}.") from None

    def finished(self) -> list[Replicate]:
        found = []
        for path in sorted(self._folder.glob("n*.json")):
            try:
                batch = [
                    Replicate(
                        n, number, {label: Outcome(*own[label]) for label in self._job.assumptions}
                    )
                    for n, number, own in json.loads(path.read_text(encoding="utf-8"))
                ]
            except (ValueError, KeyError, TypeError):
                # Its replicates are simply run again.
                continue
            found += batch
        return found

    def require_same_methods(self, finished: Sequence[Replicate]) -> None:
        """Before more replicates join those of another release, some of those are run again."""
        assert self._about is not None
        if self._about.release == __version__:
            return
        for stored in finished[:_REPLICATES_CHECKED]:
            (again,) = self._job.run((stored.n, [stored.number]))
            for label, outcome in stored.outcomes.items():
                if not _is_same(outcome, again.outcomes[label]):
                    raise SpecificationError(
                        f"store='{self._folder}' was made by another release, in which {label} "
                        "gave other numbers, so it cannot be extended. Name a new folder; or ask "
                        "for no more replicates than it holds."
                    )

    def add(self, batch: list[Replicate]) -> None:
        # As text, since a truth that is NaN is not equal to itself.
        if repr(_read_about(self._folder)) != repr(self._about):
            raise DataError(
                f"store='{self._folder}' was emptied, or given to another study. Name a new folder."
            )
        path = self._folder / f"n{batch[0].n}-{batch[0].number:06}-{len(batch)}.json"
        with replacing(path) as partial:
            partial.write_text(json.dumps(batch), encoding="utf-8")


def _is_same(stored: Outcome, again: Outcome) -> bool:
    if stored.numbers is None or again.numbers is None:
        return stored.numbers is again.numbers
    # The estimates and their standard errors, to a thousandth of those.
    before = np.array(stored.numbers)[:, :2]
    after = np.array(again.numbers)[:, :2]
    return bool((np.abs(after - before) <= 1e-3 * before[:, 1:]).all())


def _create_if_absent(path: Path, text: str) -> None:
    """Of several processes that try at once, one succeeds, on a network's disk too."""
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
    except FileExistsError:
        return
    except OSError:
        path.unlink(missing_ok=True)
        raise


def _identity(job: Job, n: int) -> dict[str, Any]:
    """What makes two studies the same. A generator is known by the data that it makes."""
    data = job.draw(n, 0)[0]
    # Rounded, so that another machine's last digits do not matter.
    text = pd.DataFrame(data).to_csv(index=False, float_format="%.6g", lineterminator="\n")
    return {
        "formula": job.scenario.formula,
        "truth": job.truth,
        "seed": job.seed,
        "keywords": plain_keywords(job.scenario.keywords),
        "methods": {spec.label: [spec.name, plain_keywords(spec.keywords)] for spec in job.specs},
        "functions": {
            name: _digest(_source(getattr(entry.function, "function", None)))
            for name, entry in (job.registered or {}).items()
        },
        "generated data": _digest(text),
    }


def _source(function: Any, depth: int = 3) -> str:
    """A function's text, with what is bound to it: a partial's arguments, a closure's values."""
    if isinstance(function, functools.partial):
        text, bound = "", [function.func, *function.args, *chain(*function.keywords.items())]
    elif inspect.isroutine(function):
        try:
            text = inspect.getsource(function)
        except (OSError, TypeError):
            code = getattr(function, "__code__", None)
            text = "" if code is None else code.co_code.hex() + repr(code.co_names)
        bound = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
        bound += [function.__self__] if inspect.ismethod(function) else []
    elif hasattr(function, "__dict__") and not (
        inspect.ismodule(function) or inspect.isclass(function)
    ):
        text, bound = type(function).__name__, list(chain(*vars(function).items()))
    else:
        # An address in memory differs from run to run.
        return re.sub(r" at 0x\w+| from '.*'", "", repr(function))
    return text + "".join(_source(each, depth - 1) for each in bound if depth)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
