import subprocess
import sys
import threading

import pytest

from dmctl.drivers.deadline import Worker
from dmctl.errors import DeviceError, InputError


def test_all_calls_share_one_thread_and_pass_on_their_errors():
    worker = Worker("The device", 30)
    assert worker.call(threading.get_ident) == worker.open(threading.get_ident)
    assert worker.call(threading.get_ident) != threading.get_ident()
    with pytest.raises(ZeroDivisionError):
        worker.call(lambda: 1 / 0)
    worker.close()


def test_a_call_that_timed_out_in_the_queue_never_runs():
    worker, began, unstick, ran = Worker("The device", 30), threading.Event(), threading.Event(), []
    threading.Thread(target=worker.call, args=[lambda: (began.set(), unstick.wait())]).start()
    began.wait()
    with pytest.raises(DeviceError, match=r"The device did not answer within 0\.01 s"):
        worker.call(lambda: ran.append("stale"), 0.01)
    unstick.set()
    worker.close(lambda: ran.append("release"))
    assert ran == ["release"]


def test_a_call_that_never_returns_does_not_keep_the_process_alive():
    program = (
        "import threading; from dmctl.drivers.deadline import Worker\n"
        "Worker('The device', 0.05).call(threading.Event().wait)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert b"did not answer" in result.stderr


@pytest.mark.parametrize("timeout_s", [0, -1, float("inf"), float("nan")])
def test_no_setting_turns_the_deadline_off(timeout_s):
    with pytest.raises(InputError, match="timeout_s"):
        Worker("The device", timeout_s)
