"""The arguments that main.py and worker.py share."""

import argparse
import os

from tasks.run import is_postgres


def redis_url(text: str) -> str:
    if not text.startswith(("redis://", "rediss://", "unix://")):
        raise argparse.ArgumentTypeError("takes a URL: redis://, rediss:// or unix://")
    return text


def postgres_url(text: str) -> str:
    if not is_postgres(text):
        raise argparse.ArgumentTypeError("takes a URL that begins with postgresql://")
    return text


def file_or_postgres_url(text: str) -> str:
    return postgres_url(text) if "://" in text else os.path.abspath(text)


def seconds(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError("must be positive")
    return float(text)


def add_reclaim_after(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--reclaim-after",
        type=seconds,
        default=5,
        metavar="SECONDS",
        help="take over a job that another worker has held for this long (default: 5)",
    )
