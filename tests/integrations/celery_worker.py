"""A Celery worker in a thread of this process, which costs far less than a process does."""

import uuid
from contextlib import contextmanager

from celery import Celery, signals
from celery.contrib.testing.worker import start_worker
from celery.result import allow_join_result


def in_memory_app():
    app = Celery(broker="memory://", backend="cache+memory://", set_as_current=False, fixups=[])
    app.conf.update(
        task_default_queue=uuid.uuid4().hex,
        broker_transport_options={"polling_interval": 0.01},
        worker_enable_remote_control=False,
        worker_prefetch_multiplier=0,
    )
    return app


@contextmanager
def working(app, **options):
    def leave_logging_alone(**_): ...

    signals.setup_logging.connect(leave_logging_alone)
    try:
        # The first puts back a global flag, which a worker that fails to start leaves set.
        with (
            allow_join_result(),
            start_worker(app, perform_ping_check=False, shutdown_timeout=60, **options),
        ):
            yield
    finally:
        signals.setup_logging.disconnect(leave_logging_alone)
