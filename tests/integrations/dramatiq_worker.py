"""A Dramatiq broker on a test's Redis, and a real worker in this process."""

from contextlib import contextmanager

from dramatiq import Worker
from dramatiq.brokers.redis import RedisBroker
from dramatiq.results import Results
from dramatiq.results.backends import StubBackend


@contextmanager
def redis_broker(url):
    """The default middlewares, and results that are kept in memory."""
    broker = RedisBroker(url=url)
    broker.add_middleware(Results(backend=StubBackend(), store_results=True))
    try:
        yield broker
    finally:
        broker.client.connection_pool.disconnect()


@contextmanager
def working(broker):
    worker = Worker(broker, worker_threads=2, worker_timeout=20)
    worker.start()
    try:
        yield worker
    finally:
        worker.stop()
