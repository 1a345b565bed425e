"""Files of arrays, the store and its buckets."""

from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

from storage import StorageError, Store
from storage.files import checksum, read_arrays, write_arrays
from storage.store import Buckets
from storage.waiting import Waiting


def some_arrays(seed=0):
    random = np.random.default_rng(seed)
    return {
        "xy": random.normal(size=(40, 2)),
        "strided": random.normal(size=(6, 8)).T[::2],
        "row": np.arange(7, dtype=np.int32),
        "mask": random.random(5) < 0.5,
        "none": np.zeros((0, 6)),
    }


def assert_equal(found, wanted):
    assert found.keys() == wanted.keys()
    for name in wanted:
        np.testing.assert_array_equal(found[name], wanted[name], strict=True)


def test_a_file_reads_back_here_and_in_any_hdf5_program(tmp_path):
    path = tmp_path / "item.h5"
    for arrays in (some_arrays(0), some_arrays(1), {"other": np.ones(3)}):  # new, in place, laid out anew
        write_arrays(path, arrays)
        assert_equal(read_arrays(path), arrays)
        with h5py.File(path) as file:
            assert_equal({name: file[name][:] for name in file}, arrays)


def test_no_flipped_byte_and_no_cut_gives_other_arrays(tmp_path):
    path, arrays, refused = tmp_path / "item.h5", some_arrays(), 0
    size = write_arrays(path, arrays)
    whole = path.read_bytes()
    places = [*range(whole.index(b"\n")), *range(8192, len(whole), 5)]
    damaged = [whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :] for at in places]
    for data in (*damaged, *(whole[:at] for at in range(0, len(whole), 97))):
        path.unlink()  # some file systems wait for the disk when a file is overwritten
        path.write_bytes(data)
        try:
            assert_equal(read_arrays(path), arrays)  # HDF5's own metadata is never parsed
        except StorageError as error:
            assert "item.h5 is damaged" in str(error)
            refused += 1
    assert refused > size / 5


def test_the_checksum_covers_names_types_and_shapes():
    zeros = np.zeros(4)
    variants = [{"a": zeros}, {"b": zeros}, {"a": zeros.astype(np.int64)}, {"a": zeros.reshape(2, 2)}]
    assert len(set(map(checksum, variants))) == 4


def item(value):
    return {"a": np.full(100, float(value))}  # 800 bytes


def on_disk(folder):
    return {path.stem for path in folder.iterdir()}


def test_what_came_first_stays_in_memory_and_the_rest_goes_to_disk(tmp_path):
    store = Store(tmp_path, 2000)
    for key in "abcd":
        store.put(key, item(ord(key)))
    store.put("d", item(1))
    assert on_disk(tmp_path) == {"c", "d"}
    assert [store.get(key)["a"][0] for key in "abcd"] == [97, 98, 99, 1]
    assert (store.resident, store.peak_disk, store.bytes_written, store.bytes_read) == (1600, 1600, 2400, 1600)
    store.limit(900)
    assert on_disk(tmp_path) == {"b", "c", "d"} and store.pop("b")["a"][0] == 98 and "b" not in store
    store.clear()
    assert on_disk(tmp_path) == set() and store.resident == 0


def test_a_lost_file_is_named(tmp_path):
    store = Store(tmp_path, 0)
    store.put("a", item(1))
    (tmp_path / "a.h5").unlink()
    with pytest.raises(StorageError, match=r"a\.h5 is damaged or gone"):
        store.get("a")


def test_the_cache_takes_only_spare_memory_and_never_keeps_what_is_stale(tmp_path):
    store = Store(tmp_path, 0)
    store.spare = 1700
    for key in "abc":
        store.cache(key, item(1))
    assert [store.cached(key) is not None for key in "abc"] == [True, True, False]
    store.cache("a", {"a": np.zeros(1000)})
    assert store.cached("a") is None
    store.shed(1)
    assert store.cached("b") is None and on_disk(tmp_path) == set()


def test_a_cache_that_overflows_gives_the_latest_or_nothing(tmp_path):
    store = Store(tmp_path, 0)
    store.overflow = True
    store.cache("a", item(1))
    assert store.cached("a")["a"][0] == 1 and store.cached("a", from_disk=False) is None
    store.spare = 800
    store.cache("a", item(2))
    assert store.cached("a")["a"][0] == 2
    store.shed()
    assert store.cached("a") is None
    store.cache("a", item(3))
    store.drop("a")
    assert store.cached("a") is None and on_disk(tmp_path) == set()


def test_threads_lose_nothing_while_the_store_shrinks(tmp_path):
    store = Store(tmp_path, 10**6)

    def count_up(key):
        store.put(key, item(0))
        for step in range(60):
            store.put(key, item(store.get(key)["a"][0] + 1))
            if key == "a":
                store.limit(max(3200 - 80 * step, 0))
        return store.get(key)["a"][0]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(count_up, "abcd")) == [60] * 4
    assert on_disk(tmp_path) == set("abcd")


@pytest.mark.parametrize("capacity", [None, 0])
def test_buckets_sort_stably_whichever_piece_comes_first(tmp_path, capacity):
    keys, buckets = np.random.default_rng(0).choice([0, 3, 70_000], 300), Buckets(Store(tmp_path, capacity), "sorted")
    for piece in (2, 0, 1):
        rows = np.arange(100 * piece, 100 * piece + 100)
        buckets.scatter(piece, keys[rows], {"row": rows})
    assert buckets.numbers() == [0, 3, 70_000] and buckets.get(5) == {}
    rows = np.concatenate([buckets.get(number, remove=True)["row"] for number in buckets.numbers()])
    np.testing.assert_array_equal(rows, np.argsort(keys, kind="stable"))
    assert on_disk(tmp_path) == set()


def test_what_finds_no_room_to_wait_goes_to_the_store_and_keeps_its_order(tmp_path):
    store = Store(tmp_path, 0)
    waiting = Waiting(store, room=100)
    for size in (5, 50, 6):
        waiting.add(7, np.full(size, 1.0))
    assert store.bytes_written == 400
    assert [array.sum() for array in waiting.take(7)] == [5, 50, 6]
    assert waiting.take(7) == [] and not list(tmp_path.iterdir())
    waiting.add(8, np.ones(12))
    assert store.bytes_written == 400


def test_a_sweep_has_only_the_kinds_that_it_reads_fetched_ahead(tmp_path, monkeypatch):
    store, fetched = Store(tmp_path, 0), []
    monkeypatch.setattr(store.ahead, "fetch", lambda path: fetched.append(path.stem))
    for key in ("factor-0", "factor-1", "rays-0", "rays-1"):
        store.put(key, {"x": np.ones(3)})
    for kind in ("factor", "rays"):
        store.ahead.begin()
        store.get(f"{kind}-0")
        store.announce(1)
        store.announce(2)
    assert fetched == ["factor-1", "rays-1"]


def test_favoured_items_take_the_place_of_others_and_go_last(tmp_path):
    store = Store(tmp_path, 2500, favoured=("state", "trial"))
    keys = "rays-0", "rays-1", "trial-0", "rays-2", "trial-1", "state-0", "state-1"
    spilled = []
    for value, key in enumerate(keys):
        before = on_disk(tmp_path)
        store.put(key, item(value))
        spilled += on_disk(tmp_path) - before
    assert spilled == ["rays-2", "rays-1", "rays-0", "trial-1"]
    store.put("state-2", {"a": np.zeros(400)})  # it would not fit alone, so nothing makes way for it
    assert on_disk(tmp_path) == {*spilled, "state-2"}
    store.limit(900)
    assert on_disk(tmp_path) == {*keys, "state-2"} - {"state-0"} and store.resident == 800
    assert [store.get(key)["a"][0] for key in keys] == list(range(7))
