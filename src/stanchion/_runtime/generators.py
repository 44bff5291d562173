"""Running a generator factory: up to its ``yield``, and later from there to its end."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Generator
from typing import Any

NO_YIELD = "the factory returned without yielding"
SECOND_YIELD = "the factory yielded a second time; it must yield exactly once"

ENDED = object()


def finish(generator: Generator[Any, None, Any], outcome: BaseException | None) -> None:
    """Resume it, or throw the outcome in. It may pass that on or swallow it."""
    try:
        if (next(generator, ENDED) if outcome is None else generator.throw(outcome)) is ENDED:
            return
    except StopIteration:
        return
    except RuntimeError as error:
        if _is_converted(error, outcome):
            return
        raise
    generator.close()
    raise RuntimeError(SECOND_YIELD)


async def finish_async(generator: AsyncGenerator[Any, None], outcome: BaseException | None) -> None:
    """As `finish`."""
    try:
        await (generator.asend(None) if outcome is None else generator.athrow(outcome))
    except StopAsyncIteration:
        return
    except RuntimeError as error:
        if _is_converted(error, outcome):
            return
        raise
    await generator.aclose()
    raise RuntimeError(SECOND_YIELD)


def _is_converted(error: RuntimeError, outcome: BaseException | None) -> bool:
    # Python replaces these two with a RuntimeError as they leave a generator.
    return isinstance(outcome, StopIteration | StopAsyncIteration) and error.__cause__ is outcome
