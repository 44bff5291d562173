"""The whole service in one process: ``python -m orders``."""

import logging

import uvicorn
from opentelemetry.exporter.prometheus import PrometheusMetricReader
from opentelemetry.sdk.metrics import MeterProvider
from stanchion import Container
from stanchion.integrations.otel import instrument

from orders.api import create_app
from orders.settings import Settings, read_settings


def make_container() -> Container:
    return Container(packages=["orders"], instances={Settings: read_settings()}, stop_timeout=5)


def main() -> None:
    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(name)s: %(message)s")
    container = make_container()
    instrument(container, meter_provider=MeterProvider([PrometheusMetricReader()]))
    settings = container.resolve(Settings)
    uvicorn.run(
        create_app(container),
        host=settings.http_host,
        port=settings.http_port,
        timeout_graceful_shutdown=5,
        access_log=False,
    )


if __name__ == "__main__":
    main()
