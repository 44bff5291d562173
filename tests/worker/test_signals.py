"""Real signals, sent to a real process."""

import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.worker.support import SIGNALS, finish, process, read_until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
each_signal = pytest.mark.parametrize("number", SIGNALS, ids=lambda number: number.name)


@pytest.fixture(params=["asyncio", "trio"])
def signalled(request):
    @contextmanager
    def signalled(mode, number=signal.SIGINT):
        with process(Path(__file__).with_name("program.py"), mode, request.param) as child:
            read_until(child, "ready")
            child.send_signal(number)
            yield child

    return signalled


@each_signal
def test_a_signal_lets_the_running_job_finish(signalled, number):
    with signalled("jobs", number) as child:
        read_until(child, "draining")
        print(file=child.stdin, flush=True)
        assert finish(child) == (0, f"done 0 NoneType\nreturned {number.name}\nclosed\n")


def test_a_second_signal_ends_the_grace(signalled):
    with signalled("jobs") as child:
        read_until(child, "draining")
        child.send_signal(signal.SIGTERM)
        assert finish(child) == (0, "done 0 Aborted\nreturned SIGINT\nclosed\n")


@each_signal
@pytest.mark.parametrize("mode", ["slow_start", "heedless"])
def test_start_up_and_a_main_that_is_not_watching_are_cancelled(signalled, mode, number):
    with signalled(mode, number) as child:
        assert finish(child) == (128 + number, "closed\n")


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_signal_that_interrupts_no_wait_of_the_loop_still_wakes_it(backend):
    # One that goes to another thread is like one that comes just before the loop waits.
    with process(Path(__file__).with_name("program.py"), "misdirected", backend) as child:
        read_until(child, "ready")
        print(file=child.stdin, flush=True)
        assert finish(child) == (128 + signal.SIGTERM, "closed\n")


def test_a_second_signal_cancels_a_main_that_does_not_return(signalled):
    with signalled("stubborn") as child:
        read_until(child, "draining")
        child.send_signal(signal.SIGINT)
        code, output = finish(child)
    assert (code, output.splitlines()[-1]) == (130, "closed")


def test_a_second_signal_does_not_interrupt_disposal(signalled):
    with signalled("slow_stop") as child:
        read_until(child, "closing")
        child.send_signal(signal.SIGINT)
        print(file=child.stdin, flush=True)
        assert finish(child) == (130, "closed\n")


def test_a_third_signal_kills_even_a_blocked_event_loop(signalled):
    with signalled("blocking") as child:
        read_until(child, "draining")
        while child.poll() is None:  # Signals that arrive together count as one.
            child.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                child.wait(0.1)
        assert finish(child) == (-signal.SIGINT, "")
