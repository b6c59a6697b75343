"""This benchmark compares the command's defaults with scikit-learn, on five public tables and the same four folds."""

import statistics
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd
from sklearn import metrics
from sklearn.compose import TransformedTargetRegressor, make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks.common import whole_process
from tests.support.project import TABLES
from tests.support.tables import PUBLIC, TOLERANCE, write_fold

MOST_SECONDS = 15


def scikit_learn(data, test, target, metric):
    """The scores of its linear model and of its MLP."""
    train, test = (
        pd.read_csv(path).drop(columns=["name", "ticket", "cabin"], errors="ignore") for path in (data, test)
    )
    prepare = make_column_transformer(
        (
            make_pipeline(SimpleImputer(strategy="median"), StandardScaler()),
            make_column_selector(dtype_include="number"),
        ),
        remainder=OneHotEncoder(handle_unknown="ignore"),
    )
    regressors = Ridge(), TransformedTargetRegressor(MLPRegressor(random_state=0), transformer=StandardScaler())
    with warnings.catch_warnings(action="ignore"):
        return [
            make_pipeline(prepare, model).fit(train.drop(columns=target), train[target]).score(test, test[target])
            for model in (regressors if metric == "r2" else (LogisticRegression(), MLPClassifier(random_state=0)))
        ]


def one_fold(name, fold):
    target, metric, _ = PUBLIC[name]
    with tempfile.TemporaryDirectory() as folder:
        data, test = write_fold(TABLES / f"{name}.csv", fold, folder)
        run = Path(folder, "run")
        out = Path(folder, "predictions.csv")
        seconds = whole_process("sgc", "train", "--data", data, "--target", target, "--out", run, cwd=folder)
        predicting = whole_process("sgc", "predict", run, test, "--out", out)
        ours = getattr(metrics, f"{metric}_score")(pd.read_csv(test)[target], pd.read_csv(out).prediction)
        return seconds, predicting, ours, *scikit_learn(data, test, target, metric)


if not TABLES.is_dir():
    print("The public tables are not beside the project, so this is skipped.")
    sys.exit()
for name, (_, metric, _) in PUBLIC.items():
    seconds, predicting, *scores = zip(*(one_fold(name, fold) for fold in range(4)), strict=True)
    ours, *theirs = map(statistics.fmean, scores)
    verdict = "met" if ours >= max(theirs) - TOLERANCE[metric] and max(seconds) < MOST_SECONDS else "MISSED"
    print(
        f"{name:9} {metric:8} {ours:.3f} / {max(theirs):.3f}; at most {max(seconds):.1f} s to train and "
        f"{max(predicting):.1f} s to predict  (within {TOLERANCE[metric]}, in {MOST_SECONDS} s: {verdict})"
    )
