"""Describing the public interface, so that a release's can be compared with today's.

Run at a release, this records its interface, its pickles and some half-finished stores:
``./run tests/released.py FOLDER``.
"""

import argparse
import inspect
import json
import pickle
import sys
from functools import partial
from pathlib import Path

import dask.array
import numpy as np
import scipy.sparse

import largeframes as lf
from largeframes.cli.main import _parser


def parameters(function):
    """Return each parameter's name, kind and default."""
    return [
        [name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    ]


def public_objects():
    """Yield every exported object, and what our own classes define, by dotted name."""
    for name in lf.__all__:
        value = getattr(lf, name)
        yield name, value
        if inspect.ismodule(value):
            yield from ((f"{name}.{each}", getattr(value, each)) for each in value.__all__)
        elif inspect.isclass(value):
            members = (each for each in vars(value) if not each.startswith("_"))
            yield from ((f"{name}.{each}", getattr(value, each)) for each in members)


def has_signature(value):
    is_warning = inspect.isclass(value) and issubclass(value, Warning)
    return callable(value) and value is not lf.Status and not is_warning


def flags():
    """Return how many values each flag or positional argument takes, and its choices."""
    commands = next(a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": [action.nargs, list(action.choices or [])]
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def interface():
    names = {
        name: parameters(value) if has_signature(value) else None
        for name, value in public_objects()
    }
    return {"names": names, "flags": flags()}


def operators():
    dct = lf.DCTFrame((3, 4), [0, 7, 2, 5], type=3, dims=(2, 2))
    gabor = lf.GaborFrame(9, "hann", 2)
    dense = np.array([[1.0, 0.0], [0.0, 2.0], [1.0, 1.0]])
    return {
        "DCTFrame": dct,
        "GaborFrame": gabor,
        "complex GaborFrame": lf.GaborFrame(9, [1, 2j, 1], 2, dtype=complex),
        "ErasureMask": lf.ErasureMask([1], 4),
        "SaturationMask": lf.SaturationMask([1 + 0.5j, 0.5 - 1j], 1.0),
        "masked frame": lf.ErasureMask([1], 12) @ dct,
        "frame_operator": lf.frame_operator(scipy.sparse.csr_array(dense)),
        "neumann_inverse": lf.neumann_inverse(dense, 0.1, 3),
        "dual_frame": lf.dual_frame(dense),
        "tight_frame": lf.tight_frame(gabor),
        "FourierFrame": lf.FourierFrame(np.linspace(-0.4, 0.45, 7), 3),
        "ConvolutionFrame": lf.ConvolutionFrame([[1.0, 0.2], [0.1, 0.0]], (2, 3)),
        "RadonFrame": lf.RadonFrame((2, 2), [0.0, 0.7, 1.6]),
        "WaveletFrame": lf.WaveletFrame(8, "haar"),
    }


def priors():
    return [
        lf.Sparsity([0.5, 1.0, 2.0]),
        lf.Sparsity(0.5, lf.DCTFrame(3, [0, 1, 2])),
        lf.TotalVariation(0.5, axes=0),
        lf.Tikhonov(2.0, np.diag([1.0, 2.0, 3.0])),
        lf.Tikhonov(),
        lf.HessianNorm(0.5, slope=2.0),
    ]


def losses():
    return [lf.Huber(0.5), lf.Poisson(2.0, [1.0, 0.5, 0.0])]


def solve_under(loss):
    return lf.reconstruct([[1.0], [1.0], [2.0]], [3.0, 1.0, 9.0], loss=loss)


def solve_with(prior):
    return lf.reconstruct(np.eye(3), [3.0, -1.0, 4.0], prior=prior, noise=1.0)


def _noisy_steps():
    steps = np.repeat([[1.0, 3, 2, 4], [4, 1, 5, 2], [2, 5, 1, 3]], 8, axis=0)
    return steps + 0.2 * np.random.default_rng(0).standard_normal(steps.shape)


def _stack(out, **arguments):
    blur = lf.ConvolutionFrame([0.2, 0.6, 0.2], 24)
    return lf.reconstruct(blur, _noisy_steps(), out=out, **arguments)


def _field(out):
    field = dask.array.from_array(_noisy_steps(), chunks=(24, 1))
    return lf.restore(field, erased=_noisy_steps() > 5, channel_axis=1, out=out)


#: Each call takes the folder of its store.
STORED_CALLS = {
    "plain": partial(_stack, regularizer=0.1),
    "automatic": partial(_stack, prior="auto"),
    "open weight": partial(_stack, prior=[lf.TotalVariation("auto")], within=(0, None)),
    "terms": partial(_stack, prior=lf.HessianNorm(0.1, slope=2.0), loss=lf.Huber(0.5)),
    "field": _field,
}

TRIALS_RUN = []


def _trial(rng, prior, loss):
    TRIALS_RUN.append(prior)
    return {"size": lf.reconstruct(np.eye(3), rng.random(3), prior=prior, loss=loss).x.sum()}


def stored_sweep(store, trials):
    grid = {"prior": [lf.TotalVariation(0.1), lf.HessianNorm(0.1), lf.Sparsity(0.1)]}
    return lf.sweep(partial(_trial, loss=lf.Huber(0.5)), grid, trials=trials, store=store)


def record_stores(folder):
    """Keep each call's result, and its store as a kill before the last chunks would leave it."""
    results = {}
    for name, call in STORED_CALLS.items():
        store = folder / f"{name.replace(' ', '-')}.zarr"
        result = call(store)
        results[name] = np.array(result.x), result.prior
        for lost in ("records/done.npz", "records/done-[23].npz", "x/0.[23]"):
            for file in store.glob(lost):
                file.unlink()
    (folder / "stores.pickle").write_bytes(pickle.dumps(results))
    stored_sweep(folder / "sweep.zarr", trials=2)


def record(folder):
    folder.mkdir(exist_ok=True)
    sections = (
        f'"{section}": {{\n'
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        for section, entries in interface().items()
    )
    (folder / "interface.json").write_text("{" + "\n},\n".join(sections) + "\n}}\n")
    stored = {}
    for name, operator in operators().items():
        x = np.cos(np.arange(operator.shape[1]))
        c = operator.matvec(x)
        stored[name] = (operator, x, c, operator.rmatvec(c))
    (folder / "operators.pickle").write_bytes(pickle.dumps(stored))
    others = (lf.reconstruct([[2.0]], [1.0]), lf.FrameBounds(1, 3), partial(lf.reconstruct, rtol=0))
    (folder / "results.pickle").write_bytes(pickle.dumps((*others, lf.restore)))
    solved = [(prior, solve_with(prior)) for prior in priors()]
    (folder / "priors.pickle").write_bytes(pickle.dumps(solved))
    solved = [(loss, solve_under(loss)) for loss in losses()]
    (folder / "losses.pickle").write_bytes(pickle.dumps(solved))
    record_stores(folder)
    exported = {name: getattr(lf, name) for name in lf.__all__ if name != "experiments"}
    exported |= {name: getattr(lf.experiments, name) for name in lf.experiments.__all__}
    (folder / "names.pickle").write_bytes(pickle.dumps(exported))


if __name__ == "__main__":
    import released  # a sweep's store names the module of its trial

    released.record(Path(sys.argv[1]))
