"""How far a long job has come. It goes to a logger, which is silent unless someone listens."""

import logging

_LOGGER = logging.getLogger(__name__)


def reached(stage: str, done: int | None = None, total: int | None = None) -> None:
    if _LOGGER.isEnabledFor(logging.DEBUG):
        _LOGGER.debug(stage + ("" if done is None else f" {done:,}") + (f" of {total:,}" if total else ""))
