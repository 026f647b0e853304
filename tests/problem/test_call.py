"""The record of a call mirrors `reconstruct`, and a new keyword disturbs no old call."""

import inspect
import json
from dataclasses import dataclass, field, fields, make_dataclass

import numpy as np
import pytest

import largeframes as lf
from largeframes import solve
from largeframes.jobs.fingerprints import digest, identify
from largeframes.problem.call import Call

FRAME = np.random.default_rng(0).standard_normal((9, 3))


def test_the_record_has_each_parameter_with_its_default():
    parameters = inspect.signature(lf.reconstruct).parameters.values()
    defaults = {p.name: None if p.default is p.empty else p.default for p in parameters}
    assert {each.name: each.default for each in fields(Call)} == defaults


@pytest.mark.parametrize("default", [None, False, 0.0, 3, "free"])
def test_a_new_keyword_leaves_the_direct_path_and_the_stores_alone(default, tmp_path, monkeypatch):
    def solved(name):
        lf.reconstruct(FRAME, np.ones((9, 2)), erased=[1], out=tmp_path / name)
        attributes = json.loads((tmp_path / name / ".zattrs").read_text())
        small = lf.reconstruct(FRAME, np.ones(9), erased=[1])
        return small.method, attributes["identity"], attributes["details"]

    @dataclass(frozen=True, eq=False)
    class Longer(Call):
        novelty: object = default

    before = solved("before")
    monkeypatch.setattr(solve, "Call", Longer)
    assert solved("after") == before
    assert before[0] == "direct"
    assert Longer(novelty=7).given() == {"novelty": 7}


@pytest.mark.parametrize("kind", [lf.TotalVariation, lf.HessianNorm, lf.Sparsity, lf.Huber])
def test_a_new_field_of_a_term_leaves_its_identity_alone(kind):
    longer = make_dataclass(
        kind.__name__, [("novelty", float, field(default=0.0))], bases=(kind,), frozen=True
    )
    for describe in (repr, digest, lambda term: identify({"term": term})):
        assert describe(longer(0.5)) == describe(kind(0.5)) != describe(longer(0.5, novelty=1.0))
