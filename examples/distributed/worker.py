"""Work on the jobs of one index until Ctrl-C or SIGTERM, on any machine that reaches its servers.

Send the jobs with: main.py FOLDER --redis REDIS_URL --db DATABASE_URL --workers 0
"""

import argparse
import asyncio
import sys

import options
from processes import become_workers
from redis import Redis, RedisError
from tasks import Run
from tasks.wiring import queue_of

from stanchion import LifecycleError

# isort: split
from indexer.console import reason, say
from indexer.model import IndexerError


def main(arguments: argparse.Namespace) -> None:
    with Redis.from_url(arguments.redis) as redis:
        redis.ping()
    queue = asyncio.run(queue_of(arguments.db))
    say(f"Taking jobs from {queue}")
    run = Run(arguments.redis, queue, None, arguments.db, arguments.reclaim_after)
    become_workers(run, arguments.workers)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("redis", type=options.redis_url, metavar="REDIS_URL")
    parser.add_argument("db", type=options.postgres_url, metavar="DATABASE_URL")
    parser.add_argument("--workers", type=int, default=1, help="how many processes (default: 1)")
    options.add_reclaim_after(parser)
    arguments = parser.parse_args()
    if arguments.workers < 1:
        parser.error("--workers must be positive")
    return arguments


if __name__ == "__main__":
    try:
        main(parse_arguments())
    except (IndexerError, LifecycleError, RedisError) as error:
        say(f"error: {reason(error)}")
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
