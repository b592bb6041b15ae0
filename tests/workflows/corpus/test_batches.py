"""How attempts are dealt into batches, and when a worker hands some back."""

import errno
from dataclasses import dataclass

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from unbraid.workflows.corpus.batches import Batches, Report, separate_batch


@dataclass
class Stand:
    """Stands in for an attempt."""

    number: int

    def start(self, versions):
        if self.number < 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        return {"id": self.number}


@settings(deadline=None, derandomize=True, max_examples=50)
@given(st.integers(0, 500), st.integers(1, 20), st.randoms())
def test_each_attempt_ends_once_whatever_befalls_its_batches(count, slots, random):
    batches, running, ended = Batches(iter(range(count))), [], []
    while True:
        while len(running) < slots and (batch := batches.take(slots)):
            running.append(batch)
        if not running:
            break
        batch = running.pop(random.randrange(len(running)))
        if len(batch) > 1 and random.random() < 0.2:
            batches.split(batch)
        else:
            ended += (made := batch[: random.randint(1, len(batch))])
            batches.learn(batch, Report(made, random.choice([0.0, 0.5, 60])))
    assert sorted(ended) == list(range(count))


@pytest.mark.parametrize(("seconds", "left", "size"), [(0.15, 10_000, 33), (20, 10_000, 1), (0.15, 50, 5)])
def test_a_batch_holds_seconds_of_work_and_leaves_some_for_every_slot(seconds, left, size):
    batches = Batches(iter(range(left)))
    batches.learn(batches.take(10), Report([{}], seconds))
    assert len(batches.take(10)) == size


def test_a_slow_batch_is_handed_back(monkeypatch):
    monkeypatch.setattr("unbraid.workflows.corpus.batches.SECONDS_OF_A_BATCH", 0)
    assert separate_batch([Stand(0), Stand(1)], {}).outcomes == [{"id": 0}]


def test_a_fault_of_the_whole_run_loses_no_row():
    assert separate_batch([Stand(0), Stand(-1), Stand(2)], {}).outcomes == [{"id": 0}]
    with pytest.raises(OSError, match="No space"):
        separate_batch([Stand(-1), Stand(2)], {})
