"""What "auto" chose for a whole store, on a sample of its input."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from largeframes.jobs.fingerprints import digest_of_arrays
from largeframes.jobs.results import Record, ResultStore, notes_in
from largeframes.problem.model.notes import LARGE_MISFIT
from largeframes.problem.model.result import Note, Reconstruction
from largeframes.problem.objective.statement import Priors, Statement, with_weights
from largeframes.solvers.tuning.weights import describe

_RECORD = "choice"


class Choice(NamedTuple):
    priors: Priors  #: whose weights stay open if the sample's signals could not share them
    message: str
    noise: float  #: typical of the signals that it was made on
    notes: tuple[Note, ...]


def saved_choice(
    store: ResultStore,
    statement: Statement,
    sample: dict[str, np.ndarray],
    search: Callable[[], Reconstruction],
    where: str,
    is_resumed: bool,
) -> Choice:
    """Return the store's choice, after a `search` on the `sample` if it has none yet."""
    if not (is_resumed and store.has(_RECORD)):
        record = _as_record(search(), statement, where)
        store.save(_RECORD, record | {"input": digest_of_arrays(sample)})
    stored = store.load(_RECORD)
    if stored["input"] != digest_of_arrays(sample):
        raise store.refusal("a weight that was chosen for other coefficients")
    priors = statement.candidates[stored["number"]]
    if len(stored["weights"]):
        priors = with_weights(priors, stored["weights"])
    if "spacing" in stored:
        priors = (replace(priors[0], spacing=tuple(stored["spacing"].tolist())),)
    return Choice(priors, str(stored["message"]), float(stored["noise"]), notes_in(stored))


def _as_record(result: Reconstruction, statement: Statement, where: str) -> Record:
    found = tuple(result.prior) if isinstance(result.prior, list | tuple) else (result.prior,)
    number, weights = statement.encoded(found)
    record = {"number": number, "weights": [] if "auto" in weights else weights}
    if statement.candidates[1:] and (spacing := getattr(found[0], "spacing", None)):
        record["spacing"] = spacing
    report = {"message": f"{where}: Chose {describe(found)}.", "notes": json.dumps(result.notes)}
    return record | report | {"noise": np.median(np.array(result.noise))}


def with_choice(result: Reconstruction, choice: Choice, statement: Statement) -> Reconstruction:
    judged = {LARGE_MISFIT, *(note.code for note in choice.notes)}
    return replace(
        result,
        message=f"{result.message} {choice.message}",
        notes=(*(note for note in result.notes if note.code not in judged), *choice.notes),
        prior=statement.as_argument(choice.priors),
        weight=statement.objective(choice.priors).weight,
    )
