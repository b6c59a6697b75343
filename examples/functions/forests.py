"""A grid search with scikit-learn: python examples/functions/forests.py"""

from sklearn.datasets import load_wine
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import ParameterGrid, cross_val_score

import sgc

features, labels = load_wine(return_X_y=True)


def score(settings):
    return cross_val_score(RandomForestClassifier(30, **settings), features, labels).mean()


if __name__ == "__main__":
    grid = ParameterGrid({"max_depth": [1, 3, None], "max_features": [1, 4, 13]})
    scores = sgc.map(score, grid)
    best, settings = max(zip(scores, grid, strict=True), key=lambda pair: pair[0])
    print(f"{settings} reach an accuracy of {best:.3f}")
