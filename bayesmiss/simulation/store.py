"""A folder that keeps a study's finished replicates, so that it can be resumed or extended."""

import functools
import hashlib
import inspect
import json
import re
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmiss.data.atomic import replacing
from bayesmiss.errors import DataError, SpecificationError
from bayesmiss.methods.request import plain_keywords
from bayesmiss.simulation.job import Job, Outcome, Replicate

FORMAT = 1
_ABOUT = "study.json"


class Store:
    """Each file is written whole or not at all, so a study may be killed at any moment."""

    def __init__(self, folder: Any, job: Job, n: int) -> None:
        self._folder, self._job = Path(folder).expanduser(), job
        about = self._folder / _ABOUT
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if not about.exists():
                if any(not path.name.startswith(".") for path in self._folder.iterdir()):
                    raise SpecificationError(
                        f"store='{folder}' holds other files. Name a new or empty folder."
                    )
                self._write(about, {"format": FORMAT, "n": n, "study": _identity(job, n)})
            kept = json.loads(about.read_text(encoding="utf-8"))
            version, size, theirs = int(kept["format"]), int(kept["n"]), dict(kept["study"])
        except OSError as error:
            raise DataError(f"store='{folder}' cannot be used: {error.strerror}.") from None
        except SpecificationError:
            raise
        except (ValueError, KeyError, TypeError):
            raise DataError(
                f"'{about}' is damaged, or is not a study's. Name a new folder."
            ) from None
        if version > FORMAT:
            raise DataError(
                f"store='{folder}' was made by a newer bayesmiss. Upgrade, or name a new folder."
            )
        ours = json.loads(json.dumps(_identity(job, size)))
        if differing := [key for key in ours if theirs.get(key) != ours[key]]:
            raise SpecificationError(
                f"store='{folder}' belongs to a different study, with other "
                f"{' and '.join(differing)}. Only replicates= and n= may change. Name a new "
                "folder."
            )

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
