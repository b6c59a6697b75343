"""Writes the two tables beside this file. The accounts are made up, and as untidy as a real export."""

import csv
from pathlib import Path

import numpy as np

PLANS = {"basic": -1.0, "team": 0.5, "enterprise": 1.5}

generator = np.random.default_rng(0)
rows = []
for number in range(620):
    plan = generator.choice(list(PLANS))
    days = generator.integers(900)
    spend = generator.lognormal(7, 0.6)
    usage = generator.beta(2, 2)
    trained = generator.random() < 0.4
    loyalty = PLANS[plan] + 7 * (usage - 0.5) + 1.5 * trained + (450 - days) / 450 - 0.6 + generator.normal(0, 0.7)
    rows.append(
        {
            "account_id": f"A{10_000 + 7 * number}",
            "joined": np.datetime64("2023-01-01") + days,
            "plan": plan,
            "spend": f"${spend:,.2f}",
            "usage": "" if generator.random() < 0.05 else f"{usage:.0%}",
            "trained": "yes" if trained else "no",
            "outcome": "renewed" if loyalty > 0 else "left",
        }
    )

for name, part, columns in (("accounts", rows[:600], list(rows[0])), ("new", rows[600:], list(rows[0])[:-1])):
    with Path(__file__).with_name(f"{name}.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(part)
