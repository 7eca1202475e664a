"""A time limit also ends work that never looks at the clock."""

import contextlib
import itertools
import subprocess
import sys
import threading
import time

import pytest
from support import gallery, model

import linresp
from linresp import RunError
from linresp.controls.bases import Bases
from linresp.deadline import interrupted_when, interruptibly
from linresp.engine import Runner
from linresp.expressions.numeric import as_double
from linresp.pilots import choice


def endless(*arguments):
    """Like SymPy, it swallows ordinary exceptions. It gives up, so that a failure is no hang."""
    ending = time.process_time() + 30
    while time.process_time() < ending:
        try:
            sum(range(1000))
        except Exception:
            continue
    raise AssertionError("nothing interrupted this")


def test_an_interruption_that_was_swallowed_comes_again(monkeypatch):
    monkeypatch.setattr("linresp.deadline._AGAIN_SECONDS", 0.2)
    with pytest.raises(RunError, match="late"), interrupted_when(lambda: True, RunError("late")):
        with contextlib.suppress(BaseException):
            endless()
        endless()


def test_a_native_call_is_left_behind_and_its_errors_come_back():
    released = threading.Event()
    with pytest.raises(RunError, match="late"), interrupted_when(lambda: True, RunError("late")):
        interruptibly(lambda: released.wait(30))
    released.set()
    assert interruptibly(lambda: 3) == 3
    with pytest.raises(ZeroDivisionError):
        interruptibly(lambda: 1 / 0)


@pytest.mark.parametrize(
    ("seconds", "ending", "printed"), [(600, "exit_now(3)", "left"), (1, "exit(3)", "left done")]
)
def test_only_a_command_exits_before_a_call_that_was_left_behind(seconds, ending, printed):
    program = f"""
import contextlib, time
from linresp.deadline import exit_now, interrupted_when, interruptibly
with contextlib.suppress(KeyError), interrupted_when(lambda: True, KeyError()):
    interruptibly(lambda: (time.sleep({seconds}), print("done")))
print("left")
{ending}
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert (done.returncode, sorted(done.stdout.decode().split())) == (3, sorted(printed.split()))


def test_reading_a_constant_does_not_swallow_ctrl_c():
    class Interrupted:
        def __float__(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        as_double(Interrupted())


def test_work_is_interrupted_in_any_thread():
    caught = []

    def work():
        try:
            with interrupted_when(lambda: True, RunError("late")):
                endless()
        except RunError as error:
            caught.append(str(error))

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    assert caught == ["late"]


def test_a_model_can_be_read_after_a_block_that_ended_in_time():
    # Reading installs a profile hook, which a flag left over from an interruption would hang.
    with interrupted_when(lambda: False, RunError("late")):
        pass
    assert model("cosine").dimension == 1


def test_symbolic_work_in_the_pilots_ends_with_their_value(monkeypatch):
    def late(*arguments):
        monkeypatch.setattr(Runner, "time_left", -1000.0)
        endless()

    monkeypatch.setattr(choice, "basis_series", late)
    result = linresp.estimate(model("cosine"), tolerance=1e-6, max_seconds=100)
    assert "this is a pilot's value" in result.warnings[0]


def test_reading_the_model_counts(monkeypatch):
    monkeypatch.setattr(Runner, "time_left", -1000.0)
    with pytest.raises(RunError, match="The time ran out after 100 s"):
        linresp.estimate(endless, tolerance=0.1, max_seconds=100)


def test_generations_of_terms_that_are_never_admitted_end(monkeypatch):
    fluid, asked = gallery("wca-shear"), itertools.count()
    monkeypatch.setattr(Bases, "admitted", lambda *_: [] if next(asked) < 50 else pytest.fail())
    assert list(Bases(fluid, None, None).terms()) == []
