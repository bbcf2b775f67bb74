from dmctl.service.retries import Pending, Retries


def answer(retries, token, outcome=b"ok"):
    pending = Pending([([b"address"], b"1")], token)
    retries.begin(pending)
    retries.end(pending, outcome)


def test_a_slow_request_is_remembered_through_a_flood_of_others():
    retries, slow = Retries(), Pending([], "slow")
    retries.begin(slow)
    for number in range(5000):
        answer(retries, f"token {number}")
    retries.end(slow, b"done")
    answer(retries, "one more")
    assert retries.earlier("slow").outcome == b"done"
    assert retries.earlier("token 0") is None


def test_large_replies_push_out_the_oldest():
    retries = Retries()
    for number in range(40):
        answer(retries, f"token {number}", bytes(2**20))
    assert sum(retries.earlier(f"token {number}") is not None for number in range(40)) == 32
