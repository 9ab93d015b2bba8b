"""The process that ``launcher.run_isolated`` starts."""

import ctypes
import os
import pickle
import shutil
import signal
import sys
import threading
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from flwr_support.base.wording import printable
from flwr_support.errors import SimulationError, SupportError
from flwr_support.transports.ray.launcher import end_session

_PR_SET_CHILD_SUBREAPER = 36


def main(home: Path, pipe: Connection) -> None:
    if sys.platform == "linux":  # adopt Ray's orphans, so that none lingers as a zombie
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    os.set_inheritable(pipe.fileno(), False)
    threading.Thread(target=_outlive_nobody, args=[home, pipe], daemon=True).start()
    lock = threading.Lock()

    def send(kind: str, value: object) -> None:
        with lock, suppress(OSError):  # if the caller is gone, the other thread must still tidy up
            pipe.send((kind, value))

    try:
        import ray

        job, address = pickle.load(sys.stdin.buffer)
        # A cluster's workers do not inherit our environment; Flower passes the path on likewise.
        runtime = {"env_vars": {"PYTHONPATH": os.environ["PYTHONPATH"]}} if address else None
        ray.init(
            address or "local", include_dashboard=False, log_to_driver=False, runtime_env=runtime
        )
        # A service manager signals every process at once. Ray's own handler would leave its files.
        for number in (signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *unused: _end_everything(home))
        send("started", None)
        send("result", job(lambda event: send("event", event)))
    except (SupportError, SimulationError) as error:
        send("error", error)
    except BaseException as error:  # noqa: BLE001 - Flower exits on some failures
        cause = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        text = (str(cause).strip().splitlines() or [""])[-1]
        failure = SimulationError(
            f"the simulation failed: {type(cause).__name__}: {printable(text, 300)}"
        )
        failure.add_note(traceback.format_exc())
        send("error", failure)
    threading.Event().wait()  # an orderly exit can hang, so the other thread ends us


def _outlive_nobody(home: Path, pipe: Connection) -> None:
    """End everything when the caller closes the pipe, as it also does by being killed."""
    with suppress(EOFError, OSError):
        pipe.recv()
    _end_everything(home)


def _end_everything(home: Path) -> None:
    end_session(os.getsid(0))
    with suppress(ChildProcessError):
        while sys.platform == "linux":
            os.wait()
    shutil.rmtree(home, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Connection(int(sys.argv[2])))
