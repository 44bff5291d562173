"""The settings, from environment variables that begin with ``ORDERS_``."""

import sys
from typing import Annotated

from pydantic import AnyUrl, Field, RedisDsn, UrlConstraints, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

DatabaseUrl = Annotated[AnyUrl, UrlConstraints(allowed_schemes=["postgresql", "sqlite"])]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="ORDERS_")

    database_url: DatabaseUrl = AnyUrl("sqlite:///orders.db")
    redis_url: RedisDsn | None = None
    http_host: str = Field(default="127.0.0.1", min_length=1)
    # Not ORDERS_PORT, which Kubernetes sets in every pod if a Service is called "orders".
    http_port: int = Field(default=8000, ge=1, le=65535)
    redeliver_after: Seconds = 60
    tidy_every: Seconds = 3600
    keep_for: Seconds = 30 * 24 * 3600


def read_settings() -> Settings:
    """Return the settings, or exit with a line for each variable that is wrong."""
    try:
        settings = Settings()
    except ValidationError as invalid:
        # The exception's own text would show the values, and a URL may hold a password.
        lines = [
            f"ORDERS_{error['loc'][0]}".upper() + f": {error['msg']}" for error in invalid.errors()
        ]
        sys.exit("\n".join(lines))
    if settings.redis_url and "database_url" not in settings.model_fields_set:
        sys.exit("ORDERS_DATABASE_URL: Missing. Processes that share Redis must share a database.")
    return settings
