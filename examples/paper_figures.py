"""Draw the two figures of Johnson's paper, with conjugate gradients added."""

from common import arguments, save
from matplotlib.figure import Figure

import largeframes as lf

options = arguments(__doc__, "paper_figures.png").parse_args()
figure = Figure(figsize=(11, 4), layout="constrained")
experiments = [(lf.experiments.erasures, 15), (lf.experiments.saturation, 50)]
for ax, (experiment, last) in zip(figure.subplots(1, 2), experiments, strict=True):
    results = experiment(methods=["classical", "greedy", "cg"])
    lf.plot_convergence(results, ax).set_title(experiment.__name__)
    for method in ("classical", "greedy"):
        mean = results.error.sel(algorithm=method).mean("trial").values
        rate = (mean[last] / mean[1]) ** (1 / (last - 1))
        print(f"{experiment.__name__}, {method}: rate {rate:.3f} from iteration 1 to {last}")
save(figure, options.output)
