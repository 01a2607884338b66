"""The pool that recycles tapes."""

import pickle
import weakref

from raywx.models.networks.memory import BufferPool


def test_a_block_is_lent_again_only_when_its_last_view_is_gone():
    pool = BufferPool()
    view = pool.borrow(100, 100).fill_(7)[:10]
    other = pool.borrow(100, 100)
    assert other.data_ptr() != view.data_ptr()
    del view
    again = pool.borrow(90, 100)
    assert again.tolist() == [7] * 100
    assert again.data_ptr() % 64 == 0


def test_blocks_that_do_not_fit_are_let_go():
    pool = BufferPool()
    pool.borrow(100, 100)
    block = weakref.ref(pool._free[0])
    assert len(pool.borrow(50, 60)) == 50
    assert block() is None


def test_free_blocks_are_not_pickled():
    pool = BufferPool()
    pool.borrow(10_000, 10_000)
    assert len(pickle.dumps(pool)) < 200
