"""`thread_map` behaves as `map` does, on as many threads as it is given."""

import time
from threading import Barrier, current_thread, main_thread

import pytest

from dynsamp.core.threads import thread_map


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("count", [0, 1, 100])
def test_results_come_in_order(threads, count):
    with thread_map(threads) as run:
        assert list(run(pow, range(count), range(200))) == [k**k for k in range(count)]


def test_all_the_threads_work_at_once():
    barrier = Barrier(3, timeout=60)
    with thread_map(3) as run:
        assert sorted(run(lambda _: barrier.wait(), range(3))) == [0, 1, 2]


@pytest.mark.parametrize("in_caller", [True, False])
@pytest.mark.parametrize("error", [IndexError, KeyboardInterrupt])
def test_an_error_in_any_thread_is_raised_and_stops_the_others(in_caller, error):
    barrier, started = Barrier(2, timeout=60), []

    def task(k):
        started.append(k)
        if k < 2:
            barrier.wait()
        if (current_thread() is main_thread()) == in_caller:
            raise error
        time.sleep(0.01)

    with pytest.raises(error), thread_map(2) as run:
        list(run(task, range(1000)))
    assert len(started) < 1000
