"""The exact model as an LP or MPS file, with the scenario's names in those of its variables."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from rpwa_plugin.errors import InputError, NoPlanError
from rpwa_plugin.files import write_atomically
from rpwa_plugin.planning.delays import Ints
from rpwa_plugin.planning.joint.arrays import ProblemArrays
from rpwa_plugin.planning.joint.bounds import counting_bound
from rpwa_plugin.planning.joint.models import ExactModel
from rpwa_plugin.planning.problem import Problem
from rpwa_plugin.planning.solvers import pyomo_model

_FORMATS = {".lp": {}, ".mps": {"skip_objective_sense": True}}  # GLPK cannot read a sense
_MAX_NAME = 22  # so that a variable's name stays within the 100 characters that CBC reads
_MAX_CHOICES = 1_000_000


def check_format(path: Path) -> None:
    """Raise InputError unless the file's ending names a format."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a model is written as .lp or .mps. End its name with one.")


def write_model(problem: Problem, path: Path) -> str:
    """Write the model, and return what it minimises.

    That is the cost of admitting all load. Under a limit, or if some load fits in no app, it is
    minus the admitted requests/s.
    """
    check_format(path)
    if problem.split or problem.survive:
        raise InputError("--write-model does not go with --split or --survive. Leave one out.")
    arrays = ProblemArrays(problem)
    if not arrays.kinds:
        raise NoPlanError(f"No load can be served, so there is no model to write to {path}.")
    if (choices := ExactModel.size(arrays)) > _MAX_CHOICES:
        raise InputError(
            f"The exact model would have {choices:,} binary variables, more than the "
            f"{_MAX_CHOICES:,} that are written. List fewer `sites`, or leave out --write-model."
        )
    whole = arrays.complete and not problem.limited
    bounds = [counting_bound(arrays, t) for t in range(len(arrays.kinds))] if whole else None
    exact = ExactModel(arrays, bounds)
    if not whole:
        exact.program.minimise(*((-rps, admitted) for rps, admitted in exact.admitted_rps))
    matrix = exact.program.matrix()
    # MPS wants a limit on whole numbers. Those without one count apps, each of which has a load.
    matrix.upper[matrix.integer & np.isinf(matrix.upper)] = len(arrays.size)
    model, columns = pyomo_model(matrix), _column_names(exact)
    labels = {id(x): columns[c] for c, x in model.x.items()}
    labels[id(model.objective)] = "cost" if whole else "minus_admitted_rps"
    families, numbers = exact.program.row_families(), Counter[str]()
    for r, row in model.rows.items():
        numbers[families[r]] += 1
        labels[id(row)] = f"{families[r]}({numbers[families[r]]})"

    def label(part: Any) -> str:
        return labels.get(id(part)) or part.name

    with TemporaryDirectory() as folder:
        draft = Path(folder, f"model{path.suffix.lower()}")
        model.write(str(draft), io_options={"labeler": label, **_FORMATS[draft.suffix]})
        write_atomically(path, draft.read_bytes())
    return "the cost of admitting all load" if whole else "minus the admitted requests/s"


def _safe(names: Iterable[str]) -> list[str]:
    """Letters, digits and underscores. Names that would be the same get .2, .3 and so on."""
    seen, found = Counter[str](), []
    for name in names:
        plain = "".join(
            c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)
        )
        plain = re.sub(r"\W", "_", plain, flags=re.ASCII)[:_MAX_NAME]
        seen[plain] += 1
        found.append(plain if seen[plain] == 1 else f"{plain}.{seen[plain]}")
    return found


def _column_names(model: ExactModel) -> list[str]:
    arrays, names = model.arrays, [f"x({c})" for c in range(model.program.width)]
    places = _safe(arrays.problem.scenario.places)
    sites = [places[column] for column in arrays.problem.sites]
    models, types = _safe(m.name for m in arrays.models), _safe(k.name for k in arrays.kinds)

    def name(word: str, columns: Ints, *axes: Sequence[str]) -> None:
        for column, labels in zip(columns.ravel().tolist(), product(*axes), strict=True):
            names[column] = f"{word}({','.join(labels)})"

    name("open", model.open, sites)
    name("buys", model.buys, sites, models)
    name("fleet", model.fleet, models)
    for host, counts, hosts in [("site", model.counts, sites), ("fleet", model.totals, models)]:
        if counts:
            name(f"{host}_apps", counts.apps, hosts, types)
            name(f"{host}_ghz", counts.cpu, hosts, types)
    for kind, loads, at, slots in zip(types, arrays.loads, model.sites, model.slots, strict=True):
        numbers = 1 + np.arange(len(at)) - np.searchsorted(at, at)
        apps = [f"{kind},{sites[site]},{n}" for site, n in zip(at, numbers, strict=True)]
        name("runs", slots.runs, apps)
        for word in ("cpu", "spare", "admitted"):
            name(f"{word}_ghz", getattr(slots, word), apps)
        for app, takes, reach in zip(apps, slots.takes, slots.reach, strict=True):
            name("takes", takes[reach], [app], [places[ap] for ap in arrays.ap[loads[reach]]])
    return names
