"""Run many seeded tasks through joblib, with a progress bar and a checkpoint, and share out the threads."""

from __future__ import annotations

import hashlib
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from rich.console import Console
from rich.progress import Progress
from threadpoolctl import ThreadpoolController

from isdg_opt._version import __version__
from isdg_opt.errors import InputError
from isdg_opt.io.files import PathLike, as_path
from isdg_opt.model.arrays import as_integer

_BATCH = 8

Task = Callable[[Any, np.random.Generator], Any]


def run_tasks(
    task: Task,
    items: Sequence[Any],
    *,
    seed: int,
    label: str,
    inputs: Any = None,
    workers: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> list[Any]:
    """``task(item, rng)`` for each item, in order. Items and results must be plain JSON data.

    Each item has its own random stream and one BLAS thread, so the numbers do not depend on the workers.

    Args:
        inputs: plain data for everything else that the results depend on. It names the checkpoint's file.
        workers: a number of processes, -1 for one a core, or None for what ``joblib.parallel_config`` says.
        checkpoint: a folder that keeps finished items, from which an interrupted run resumes.
        progress: show a bar. By default, when standard error is a terminal.
    """
    seed = as_integer(seed, "seed", 0)
    if workers not in (None, -1):
        as_integer(workers, "workers")
    path = None if checkpoint is None else _journal(checkpoint, [__version__, label, seed, items, inputs])
    done = _finished(path) if path else {}
    waiting = [(k, item) for k, item in enumerate(items) if k not in done]
    size = max(1, min(_BATCH, len(waiting) // 16))
    jobs = (delayed(_batch)(task, waiting[k : k + size], seed) for k in range(0, len(waiting), size))
    with ExitStack() as stack:
        advance = stack.enter_context(progress_bar(label, len(items), progress))
        journal = stack.enter_context(path.open("a", encoding="utf-8")) if path else None
        advance(len(done))
        for lines in Parallel(n_jobs=workers, return_as="generator_unordered", batch_size=1)(jobs):
            if journal:
                # The leading newline closes a line that an interruption cut short.
                journal.write("\n" + "\n".join(lines) + "\n")
                journal.flush()
            done.update(map(json.loads, lines))
            advance(len(lines))
    return [done[k] for k in range(len(items))]


@contextmanager
def progress_bar(label: str, total: int, show: bool | None = None) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar on standard error."""
    if not (sys.stderr.isatty() if show is None else show):
        yield lambda steps: None
        return
    with Progress(console=Console(stderr=True), transient=show is None) as bar:
        task = bar.add_task(label, total=total)
        yield lambda steps: bar.advance(task, steps)


def map_in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """For work that releases the interpreter's lock. It takes only as many threads as BLAS may use, so a
    worker of a study takes one."""
    allowed = min((pool["num_threads"] for pool in _pools().select(user_api="blas").info()), default=1)
    if allowed == 1:
        return [function(item) for item in items]
    with one_thread(), ThreadPoolExecutor(min(allowed, 4)) as threads:
        return list(threads.map(function, items))


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread, where more would fight with workers or cost more than they save."""
    with _pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be found.)

    return ThreadpoolController()


def _batch(task: Task, items: list[tuple[int, Any]], seed: int) -> list[str]:
    with one_thread():
        return [json.dumps([k, task(item, np.random.default_rng([seed, k]))]) for k, item in items]


def _journal(folder: PathLike, identity: Any) -> Path:
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    path = as_path(folder) / f"{digest[:24]}.jsonl"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    except OSError as error:
        raise InputError(f"Cannot keep a checkpoint in {folder}: {error.strerror}. Name a folder.") from None
    return path


def _finished(path: Path) -> dict[int, Any]:
    done = {}
    for line in path.read_bytes().splitlines():
        with suppress(ValueError, TypeError):
            k, result = json.loads(line)
            done[k] = result
    return done
