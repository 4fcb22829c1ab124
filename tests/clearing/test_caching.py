from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from clearing.caching import cached_property


def test_two_instances_work_out_one_property_at_once_and_each_only_once():
    both_inside = Barrier(2, timeout=10)

    class Request:
        @cached_property
        def place(self):
            return both_inside.wait()

    requests = Request(), Request()
    with ThreadPoolExecutor(2) as pool:
        places = list(pool.map(lambda each: each.place, requests))
    assert sorted(places) == [0, 1]
    assert [each.place for each in requests] == places
