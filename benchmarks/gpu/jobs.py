"""Running jobs, each in a process of its own, so that a crash or a hang costs only that job.

Most of the work is compilation, for which many jobs run at once. A job that wants to time
something, or to fill the GPU, asks for its turn. All others are then suspended until it ends.
"""

import collections
import contextlib
import faulthandler
import multiprocessing.connection
import os
import pickle
import signal
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks.gpu import machine

TURN = "turn"
_MOST_HANGS = 2


class Job(NamedTuple):
    """`work()` is a generator of `Finding`s, and of `TURN` at most once."""

    name: str
    work: Callable
    environment: dict | None = None
    needs: str | None = None  # an earlier job, whose return value `work` gets
    patience: tuple = (240, 40)  # the seconds that it may run without news, before and in its turn
    group: str | None = None  # once some jobs of a group have hung, the others are not started
    is_essential: bool = True  # whether its crash or hang fails the check


class Finding(NamedTuple):
    key: object
    text: str
    faults: tuple | list = ()  # each is a sentence, and fails the check
    value: object = None


class Outcome(NamedTuple):
    findings: dict  # by key
    broken: dict  # for each job that crashed or hung, what happened
    left_out: list  # the names of the jobs that were not started, or that the deadline stopped


def run(jobs, workers, deadline, build=None):
    """Starts the jobs in their order, and prints each finding as it comes."""
    with tempfile.TemporaryDirectory() as folder:
        pool = _Pool(jobs, Path(folder), build)
        try:
            while (pool.pending or pool.running) and time.monotonic() < deadline:
                pool.schedule(workers)
                pool.listen()
        except KeyboardInterrupt:
            print("Interrupted.")
        finally:
            stopped = [worker.job for worker in pool.running]
            for worker in pool.running:
                worker.process.kill()
        pool.outcome.left_out.extend(job.name for job in stopped + pool.pending)
        return pool.outcome


class _Worker:
    def __init__(self, job, folder, build):
        context = multiprocessing.get_context("spawn")
        self.job, self.silence, self.wants_turn = job, 0, False
        self.pipe, other_end = context.Pipe()
        # Unpickling the work imports JAX, which has to wait until the environment is set.
        arguments = job._replace(work=pickle.dumps(job.work)), other_end, folder, build
        self.process = context.Process(target=_work, args=arguments, daemon=True)
        self.process.start()
        other_end.close()


class _Pool:
    def __init__(self, jobs, folder, build):
        self.pending, self.running, self.in_turn = list(jobs), [], None
        self.folder, self.build, self.start = folder, build, time.monotonic()
        self.outcome, self.done, self.hangs = Outcome({}, {}, []), set(), collections.Counter()

    def schedule(self, workers):
        if self.in_turn:
            return
        for job in list(self.pending):
            is_lost = job.needs in [*self.outcome.broken, *self.outcome.left_out]
            if is_lost or (job.group and self.hangs[job.group] >= _MOST_HANGS):
                self.pending.remove(job)
                self.outcome.left_out.append(job.name)
            elif len(self.running) < workers and (job.needs is None or job.needs in self.done):
                self.pending.remove(job)
                self.running.append(_Worker(job, self.folder, self.build))
        self.in_turn = next((worker for worker in self.running if worker.wants_turn), None)
        if self.in_turn:
            self._signal_others(signal.SIGSTOP)
            with contextlib.suppress(OSError):  # `listen` reports a death
                self.in_turn.pipe.send(TURN)

    def listen(self):
        active = [self.in_turn] if self.in_turn else list(self.running)
        start = time.monotonic()
        ready = multiprocessing.connection.wait([worker.pipe for worker in active], timeout=0.2)
        waited = time.monotonic() - start
        for worker in active:
            worker.silence += waited
            if worker.pipe in ready:
                self._read(worker)
            elif worker.silence > (patience := worker.job.patience[worker.wants_turn]):
                self.hangs[worker.job.group] += 1
                when = "in" if worker.wants_turn else "before"
                self._end(worker, f"was stopped after {patience} s without news, {when} its turn")

    def _read(self, worker):
        worker.silence = 0
        try:
            message = worker.pipe.recv()
        except (EOFError, OSError):
            worker.process.join(5)
            message = f"died with exit code {worker.process.exitcode}"
        if isinstance(message, Finding):
            self.outcome.findings[message.key] = message
            faults = "".join(f" WRONG: {fault}" for fault in message.faults)
            self._say(f"{message.key}: {message.text}{faults}")
        elif message == TURN:
            worker.wants_turn = True
        else:
            self._end(worker, message)

    def _end(self, worker, trouble):
        worker.process.kill()
        worker.process.join(10)  # which frees its memory on the GPU
        self.running.remove(worker)
        if worker is self.in_turn:
            self._signal_others(signal.SIGCONT)
            self.in_turn = None
        if trouble is None:
            self.done.add(worker.job.name)
        else:
            self.outcome.broken[worker.job.name] = trouble
            self._say(f"{worker.job.name} {trouble}")

    def _signal_others(self, number):
        for worker in self.running:
            if worker is not self.in_turn and worker.process.is_alive():
                os.kill(worker.process.pid, number)

    def _say(self, text):
        print(f"[{time.monotonic() - self.start:3.0f} s] {text}", flush=True)


def _work(job, pipe, folder, build):
    """Its last message is None, or a sentence that says what went wrong."""
    faulthandler.enable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the pool ends its workers
    os.environ.update(job.environment or {})
    machine.use_build(build)

    def messages():
        given = [pickle.loads((folder / job.needs).read_bytes())] if job.needs else []
        result = yield from pickle.loads(job.work)(*given)
        if result is not None:
            (folder / job.name).write_bytes(pickle.dumps(result))

    try:
        for message in messages():
            pipe.send(message)
            if message is TURN:
                pipe.recv()
    except Exception as error:
        traceback.print_exc(limit=-8)
        pipe.send(f"raised {type(error).__name__}: {' '.join(str(error).split())[:300]}")
    else:
        pipe.send(None)
