"""These are AWS's list prices."""

from pydantic import BaseModel, ConfigDict, NonNegativeFloat


class Prices(BaseModel):
    """Prices are in dollars, for us-east-1, with no free tier."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    lambda_gb_second: NonNegativeFloat = 0.0000166667
    lambda_request: NonNegativeFloat = 0.20 / 1e6
    data_out_gb: NonNegativeFloat = 0.09
    s3_write: NonNegativeFloat = 0.005 / 1e3
    s3_read: NonNegativeFloat = 0.0004 / 1e3
    efs_read_gb: NonNegativeFloat = 0.03
    efs_write_gb: NonNegativeFloat = 0.06
    logs_gb: NonNegativeFloat = 0.50
    state_transition: NonNegativeFloat = 0.000025
