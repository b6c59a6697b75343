"""Objectives as Optuna's users write them. None of them knows of `sgc`, and each seeds itself."""

import optuna
import torch
from torch import nn


def bowl(trial):
    x = trial.suggest_float("x", -5, 5)
    n = trial.suggest_int("n", 1, 6)
    return (x - 1) ** 2 + abs(n - 4)


def curve(trial):
    """It reports a learning curve, and may be pruned."""
    x = trial.suggest_float("x", -5, 5)
    for step in range(9):
        loss = x * x + (x + 5) / (step + 1) + (step * x) % 1
        trial.report(loss, step)
        if trial.should_prune():
            raise optuna.TrialPruned
    return loss


def two_costs(trial):
    x = trial.suggest_float("x", 0, 5)
    y = trial.suggest_float("y", 0, 3)
    trial.set_user_attr("excess", [x + y - 5, 0.5 - x])
    return x * x + y * y, (x - 4) ** 2 + (y - 2) ** 2


def excess(trial):
    return trial.user_attrs["excess"]


def with_own_constraint(trial):
    x = trial.suggest_float("x", -5, 5)
    trial.set_constraint("is above 1", 1 - x)
    return x * x


def _spiral():
    inputs = torch.randn(256, 2, generator=torch.Generator().manual_seed(0))
    return inputs, (inputs.prod(1) > 0).long()


def _network(trial):
    layers, width = [], 2
    for depth in range(trial.suggest_int("layers", 1, 3)):
        units = trial.suggest_int(f"units_{depth}", 4, 32, log=True)
        layers += [nn.Linear(width, units), nn.ReLU(), nn.Dropout(trial.suggest_float(f"dropout_{depth}", 0, 0.4))]
        width = units
    return nn.Sequential(*layers, nn.Linear(width, 2))


def pytorch(trial):
    torch.manual_seed(trial.number)
    model = _network(trial)
    name = trial.suggest_categorical("optimizer", ["Adam", "RMSprop", "SGD"])
    optimizer = getattr(torch.optim, name)(model.parameters(), lr=trial.suggest_float("lr", 1e-4, 0.1, log=True))
    inputs, targets = _spiral()
    for epoch in range(5):
        model.train()
        for rows in torch.randperm(192).split(64):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs[rows]), targets[rows]).backward()
            optimizer.step()
        loss = nn.functional.cross_entropy(model.eval()(inputs[192:]), targets[192:]).item()
        trial.report(loss, epoch)
        if trial.should_prune():
            raise optuna.TrialPruned
    return loss


def lightning(trial):
    import lightning as pl

    class Classifier(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = _network(trial)

        def training_step(self, batch):
            return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

        def validation_step(self, batch):
            self.log("loss", nn.functional.cross_entropy(self.network(batch[0]), batch[1]))

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), trial.suggest_float("lr", 1e-4, 0.1, log=True))

    class Pruning(pl.Callback):
        def on_validation_end(self, trainer, module):
            if not trainer.sanity_checking:
                trial.report(trainer.callback_metrics["loss"].item(), trainer.current_epoch)
                if trial.should_prune():
                    raise optuna.TrialPruned

    torch.manual_seed(trial.number)
    batches = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*_spiral()), batch_size=64)
    trainer = pl.Trainer(max_epochs=3, callbacks=[Pruning()], logger=False, enable_checkpointing=False)
    trainer.fit(Classifier(), batches, batches)
    return trainer.callback_metrics["loss"].item()


def scikit_learn(trial):
    from sklearn import datasets, ensemble, model_selection, svm

    if trial.suggest_categorical("classifier", ["svc", "forest"]) == "svc":
        model = svm.SVC(C=trial.suggest_float("c", 1e-3, 1e3, log=True))
    else:
        model = ensemble.RandomForestClassifier(5, max_depth=trial.suggest_int("depth", 1, 8), random_state=0)
    return 1 - model_selection.cross_val_score(model, *datasets.load_iris(return_X_y=True), cv=3, n_jobs=-1).mean()


def course_of(study):
    """All that a study holds, apart from its times and its sampler's notes."""
    return [
        (each.number, each.state, each.params, each.values, each.intermediate_values, each.user_attrs)
        for each in study.trials
    ]
