import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold, TimeSeriesSplit
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.path.conditions import wide
from tests.support import censor, close
from torchcpm import fit_path
from torchcpm.sklearn import PathCPMClassifier, PathCPMRegressor

SMALL = {"lambdas": 2, "min_ratio": 0.5, "cv": 2}


@pytest.mark.filterwarnings("ignore:y's classes are taken in alphabetical order")
@parametrize_with_checks([PathCPMRegressor(**SMALL), PathCPMClassifier(**SMALL)])
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_regressor_is_the_path_at_one_lambda():
    X, y = wide(60, 30)
    table, y = pd.DataFrame(X.numpy()).add_prefix("g"), censor(y, "right")
    groups = np.arange(60) % 3
    options = {"lambdas": 3, "min_ratio": 0.4, "penalty_factors": {"g9": 0}}
    splits = list(GroupKFold(3).split(X, groups=groups))
    model = PathCPMRegressor(cv=splits, at="1se", **options).fit(table, y)
    path = fit_path(table, y, folds=groups, **options)
    assert model.lambda_ == path.one_se_lambda and model.coef_[9]
    close(model.path_.score, path.score)
    close(model.predict(table), path.distribution(table, "1se").icdf(0.5))
    with pytest.raises(ValueError, match="hold out each row once"):
        model.set_params(cv=TimeSeriesSplit(2)).fit(table, y)
