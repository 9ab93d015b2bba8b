import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from flwr_support import select
from flwr_support.stats import sample
from flwr_support.stats.threads import _controller, one_thread
from tests.helpers import linear_clients


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_a_vote_uses_one_thread_and_gives_the_others_back(monkeypatch):
    seen, places = set(), sample.places
    monkeypatch.setattr(sample, "places", lambda *given: seen.update(threads()) or places(*given))
    _controller.cache_clear()  # other tests may have loaded more libraries since
    with threadpool_limits(2):
        select(linear_clients(2))
        assert (seen, threads()) == ({1}, {2})
        first, second = one_thread(), one_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        with pytest.raises(ZeroDivisionError), one_thread():
            _ = 1 / 0
        second.__exit__(None, None, None)
        assert threads() == {2}
