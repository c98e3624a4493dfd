import itertools

import pytest

from estimator.learning.parallel import side_by_side


def test_results_come_in_order_and_progress_ends_at_one():
    shares = []
    assert side_by_side(lambda number, advance: number**2, 5, shares.append) == [0, 1, 4, 9, 16]
    assert shares[-1] == 1


def test_an_interrupt_stops_jobs_that_would_run_for_ever():
    def endless(number, advance):
        for _ in itertools.count():
            advance(0.5)

    def interrupt(done):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        side_by_side(endless, 5, interrupt)


def test_a_job_s_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        side_by_side(lambda number, advance: 1 / number, 3, lambda done: None)
