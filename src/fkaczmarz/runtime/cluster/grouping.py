"""How the spans of a pass are grouped for a cluster: into tasks, and tasks into batches with one result.

Groups follow from a span's first row and the size of the matrix, and from nothing else. So sums round the
same way on any number of workers, and in a pass that resumes after any batch.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby

from fkaczmarz.arrays import MB, Span, ceil_div
from fkaczmarz.io.store import Store

#: Reading this much takes long enough to hide what the scheduler spends on a task.
TASK_BYTES = 256 * MB
FEWEST_TASKS, MOST_TASKS, MOST_BATCHES = 16, 4096, 64
#: Results that one task merges.
FAN_IN = 4


def task_rows(store: Store) -> int:
    count = min(max(store.stored_bytes // TASK_BYTES, FEWEST_TASKS), MOST_TASKS)
    return ceil_div(store.shape[0], count)


def batches(store: Store, spans: Iterable[Span], *, singly: bool = False) -> Iterator[list[list[Span]]]:
    """Yield the tasks of each batch. With ``singly``, every span is a task."""
    rows = task_rows(store)
    size = max(FAN_IN, ceil_div(ceil_div(store.shape[0], rows), MOST_BATCHES))
    for batch in runs(spans, rows * size):
        yield [[span] for span in batch] if singly else list(runs(batch, rows))


def runs(spans: Iterable[Span], rows: int) -> Iterator[list[Span]]:
    """Group the spans that start between the same two multiples of ``rows``."""
    return (list(run) for _, run in groupby(spans, lambda span: span[0] // rows))
