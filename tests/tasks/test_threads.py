from tasks.threads import over_spans


def test_spans_within_spans_do_not_wait_for_each_other():
    def total(start, stop):
        return sum(over_spans(lambda a, b: sum(range(a, b)), start, stop, 1e9, 2))

    assert sum(over_spans(total, 0, 100, 1e9, 2)) == 4950
