import pandas as pd
import pytest

from tests.path.conditions import wide
from tests.support import close
from torchcpm import fit_path, plots


def test_the_plots_draw_the_paths_numbers():
    X, y = wide(60, 8)
    table = pd.DataFrame(X.numpy()).add_prefix("_$").add_suffix("$")
    path = fit_path(table, y, lambdas=[1, 0.1, 0.03, 0], folds=2)
    ax = plots.path_coefficients(path, 1)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"_\$0\$"]
    close(ax.lines[7].get_ydata(), path.beta[:, 0] * X[:, 0].std(correction=0))
    ax.figure.canvas.draw()
    scores, one_se, best = plots.path_scores(path).lines
    close(scores.get_ydata(), path.score)
    assert (one_se.get_xdata()[0], best.get_xdata()[0]) == (path.one_se_lambda, path.best_lambda)
    with pytest.raises(ValueError, match="not cross-validated"):
        plots.path_scores(fit_path(X, y, lambdas=1, folds=None))
