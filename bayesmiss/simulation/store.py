"""A folder that keeps a study's finished replicates, so that it can be resumed or extended."""

import functools
import hashlib
import inspect
import json
import re
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayesmiss.data.atomic import replacing
from bayesmiss.errors import DataError, SpecificationError
from bayesmiss.fitting.call import plain_keywords
from bayesmiss.fitting.defaults import METHODS_ADDED_SINCE, Defaults
from bayesmiss.fitting.registry import BUILT_IN
from bayesmiss.simulation.job import Era, Job, Outcome, Replicate

FORMAT = 2
_ABOUT = "study.json"


class _About(NamedTuple):
    n: int
    study: dict[str, Any]
    era: Era


def era_of(folder: Any) -> Era:
    """That of the study in a folder; today's if there is none."""
    about = _read_about(folder)
    return Era() if about is None else about.era


def _read_about(folder: Any) -> _About | None:
    path = Path(folder).expanduser() / _ABOUT
    try:
        if not path.exists():
            return None
        kept = json.loads(path.read_text(encoding="utf-8"))
        if int(kept["format"]) > FORMAT:
            raise DataError(
                f"store='{folder}' was made by a newer bayesmiss. Upgrade, or name a new folder."
            )
        if kept["format"] == 1:
            kept["defaults"] = {}
            kept["methods"] = [name for name in BUILT_IN if name not in METHODS_ADDED_SINCE]
        era = Era(Defaults.recorded(kept["defaults"]), tuple(kept["methods"]))
        return _About(int(kept["n"]), _resolved(dict(kept["study"]), era.defaults), era)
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
    """Each file is written whole or not at all, so a study may be killed at any moment."""

    def __init__(self, folder: Any, job: Job, n: int) -> None:
        self._folder, self._job = Path(folder).expanduser(), job
        about = _read_about(folder)
        if about is None:
            self._begin(folder, n)
            return
        ours = _resolved(json.loads(json.dumps(_identity(job, about.n))), job.defaults)
        if differing := [key for key in ours if about.study.get(key) != ours[key]]:
            raise SpecificationError(
                f"store='{folder}' belongs to a different study, with other "
                f"{' and '.join(differing)}. Only replicates= and n= may change. Name a new "
                "folder."
            )

    def _begin(self, folder: Any, n: int) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            taken = any(not path.name.startswith(".") for path in self._folder.iterdir())
        except OSError as error:
            raise DataError(f"store='{folder}' cannot be used: {error.strerror}.") from None
        if taken:
            raise SpecificationError(
                f"store='{folder}' holds other files. Name a new or empty folder."
            )
        about = {"format": FORMAT, "n": n, "study": _identity(self._job, n)}
        about |= {"defaults": asdict(self._job.defaults), "methods": list(BUILT_IN)}
        self._write(self._folder / _ABOUT, about)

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

    def add(self, batch: list[Replicate]) -> None:
        self._write(self._folder / f"n{batch[0].n}-{batch[0].number:06}-{len(batch)}.json", batch)

    def _write(self, path: Path, content: Any) -> None:
        with replacing(path) as partial:
            partial.write_text(json.dumps(content), encoding="utf-8")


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
