"""These are the setup and the results that Krishnan, Ebrahimi and Khisti published. No simulation uses a result."""

from typing import NamedTuple

from sgc.estimates.latency.call_latency import Quantiles

WORKERS = 256
MODELS = 4
JOBS = 480
SAMPLES_PER_WORKER = 16
REPEATS = 10
RECORDED_ROUNDS = 100
ROUNDS_OF_THE_LANDSCAPE = 80
ROUNDS_BEFORE_THE_SWITCH = 40

RESNET_JOBS = 1000
RESNET_SAMPLES_PER_WORKER = 2
RESNET_MU = 5.0
RESNET_PROBE_ROUNDS = 20
RESNET_CALLS = Quantiles(
    (0.5 / 6400, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 1 - 0.5 / 6400),
    (1.4, 1.71, 2.51, 7.3, 15.63, 16.69, 17.15, 17.56, 17.86, 19.67, 25.07),
    5,
)
"""These are from a recording by the authors, in which 256 workers wrote their gradients to EFS at once."""


class Row(NamedTuple):
    scheme: str
    load: float
    seconds: float
    deviation: float


TABLE_1 = {
    "m-sgc": Row("m-sgc:B=1,W=2,lambda=27", 0.008, 891.37, 43.10),
    "sr-sgc": Row("sr-sgc:B=2,W=3,lambda=23", 0.051, 994.22, 43.66),
    "gc": Row("gc:s=15", 0.062, 1064.96, 46.72),
    "uncoded": Row("uncoded", 0.004, 1307.79, 61.88),
}

PROBE_ROUNDS = (10, 20, 40, 60, 80)
TABLE_3 = {
    "m-sgc": [
        *[Row("m-sgc:B=1,W=2,lambda=24", 0.007512, 872.78, 80.67)] * 2,
        *[Row("m-sgc:B=1,W=2,lambda=27", 0.007543, 871.99, 59.76)] * 3,
    ],
    "sr-sgc": [
        *[Row("sr-sgc:B=2,W=3,lambda=15", 0.035156, 1226.90, 93.53)] * 2,
        Row("sr-sgc:B=2,W=3,lambda=20", 0.042969, 1060.61, 62.72),
        Row("sr-sgc:B=2,W=3,lambda=22", 0.046875, 964.06, 53.48),
        Row("sr-sgc:B=2,W=3,lambda=23", 0.050781, 984.37, 51.02),
    ],
    "gc": [
        Row("gc:s=9", 0.039062, 1288.57, 94.15),
        Row("gc:s=10", 0.042969, 1261.61, 80.87),
        Row("gc:s=11", 0.046875, 1168.67, 77.60),
        Row("gc:s=14", 0.058594, 1142.01, 38.41),
        Row("gc:s=15", 0.062500, 1067.56, 40.92),
    ],
}
"""Each scheme has a row for each of `PROBE_ROUNDS`."""

TABLE_4 = {"m-sgc": (290, 18.7, 479, 1177), "sr-sgc": (309, 20.1, 401, 1349), "gc": (204, 20.6, 408, 1379)}
"""These are milliseconds: the mean decoding, its deviation, the longest decoding, and the fastest round."""

RESNET_GAINS = {"gc": 0.116, "uncoded": 0.215}
"""M-SGC finished this much sooner than these schemes."""
