"""Hands a sweep's runs to its workers as they become ready, and shows how they are doing."""

import collections
import concurrent.futures
import dataclasses
import time
from concurrent.futures import Future

from yb_jax.comparison import channel, executors, worker
from yb_jax.comparison.ledger import Ledger
from yb_jax.comparison.schedule import Answer, Job
from yb_jax.console import Board, clock, remark, say
from yb_jax.errors import RunError
from yb_jax.training.engine import hosts, memory
from yb_jax.training.engine.interrupts import Interrupted, StopRequest
from yb_jax.training.store.workdir import CHECKPOINTS

_POLL_SECONDS = 0.5
_DEATHS = 3  # Of one run's workers, with no checkpoint between them, before it counts as failed.


def one_by_one(ledger: Ledger) -> None:
    """Each run in this thread, on every device of every host."""
    while ledger.ready:
        job, left = ledger.ready[0], ledger.seconds_left({})
        say(f"Starting {f'{job.name} {job.note}'.strip()}{_time_left(left)}")
        began = time.monotonic()
        answer = worker.attempt(job.config, ledger.workdir / job.name, hosts.Placement())
        ledger.enter(job, answer, time.monotonic() - began)


@dataclasses.dataclass
class _Attempt:
    """A run that the executor has. `began` is when a worker took it."""

    job: Job
    line: channel.Line
    began: float = 0.0
    first: tuple[int, float] | None = None  # The step and the time of its first report.
    step: int = 0
    pace: float = 0.0
    status: str = ""

    def listen(self) -> None:
        now = time.monotonic()
        for event in self.line.receive():
            self.began = self.began or now
            if "said" in event:
                say(f"  {self.job.name}: {event['said'].strip()}")
            elif "remarked" in event:
                remark(event["remarked"])
            elif event.get("total") == self.job.steps:
                self.step, self.status = event["done"], event["status"]
                self.first = self.first or (self.step, now)
                self.pace = (now - self.first[1]) / max(self.step - self.first[0], 1)

    def describe(self) -> str:
        if not self.step:
            return f"  {self.job.name}: starting"
        left = _time_left(self.pace * (self.job.steps - self.step))
        return f"  {self.job.name}: step {self.step:,} of {self.job.steps:,}, {self.status}{left}"


class Dispatcher:
    """Runs side by side, on any executor."""

    def __init__(self, ledger: Ledger, workers: executors.Workers) -> None:
        self._ledger, self._workers = ledger, workers
        self._out: dict[Future[Answer | None], _Attempt] = {}
        self._deaths: collections.Counter[tuple[str, ...]] = collections.Counter()
        self._freed: list[str] = []  # The cells whose runs have just ended.

    def run(self) -> None:
        """Raises `Interrupted` after a signal, once every run has reached a checkpoint."""
        board = Board()
        with channel.opened(self._ledger.workdir) as lines, StopRequest() as stop:
            try:
                while self._out or (self._ledger.ready and not stop.number):
                    if stop.number:
                        remark("Stopping each run at a checkpoint. Ctrl-C again stops at once.")
                        lines.recall()
                        self._withdraw_waiting()
                    else:
                        self._hand_out(lines)
                    self._collect(stop)
                    board.show(self._describe())
            finally:
                board.show([])
                self._withdraw_waiting()
            if stop.number:
                raise Interrupted(stop.number)

    def _hand_out(self, lines: channel.Channel) -> None:
        workers = self._workers
        while not workers.size or len(self._out) < workers.size:
            out = [attempt.job for attempt in self._out.values()]
            names, cells = {job.name for job in out}, {job.cell.name for job in out}
            if not (waiting := [job for job in self._ledger.ready if job.name not in names]):
                break
            # A worker keeps to the model that it has compiled, and otherwise takes up a new one.
            job = min(waiting, key=lambda j: (j.cell.name not in self._freed, j.cell.name in cells))
            line, folder = lines.new_line(), self._ledger.workdir.absolute() / job.name
            order = worker.Order(
                job.config, folder, line, workers.devices, workers.processes, worker.process_name()
            )
            try:
                self._out[workers.executor.submit(worker.perform, order)] = _Attempt(job, line)
            except Exception as error:
                raise RunError(
                    f"The executor takes no more runs ({error}). The same command resumes."
                ) from None
            self._freed = [name for name in self._freed if name != job.cell.name]
        self._freed = []

    def _collect(self, stop: StopRequest) -> None:
        concurrent.futures.wait(self._out, _POLL_SECONDS, concurrent.futures.FIRST_COMPLETED)
        for future, attempt in list(self._out.items()):
            ended = future.done()
            attempt.listen()
            if not ended:
                continue
            del self._out[future]
            self._freed.append(attempt.job.cell.name)
            if (answer := _answer_of(future)) is None and not stop.number:
                answer = self._after_death(attempt.job)
            if answer is not None:
                seconds = attempt.began and time.monotonic() - attempt.began
                self._ledger.enter(attempt.job, answer, seconds)

    def _after_death(self, job: Job) -> Answer | None:
        """None leaves the run ready, to go on from its last checkpoint."""
        saved = sorted(p.name for p in (self._ledger.workdir / job.name).glob(f"{CHECKPOINTS}/*"))
        key = (job.name, *filter(str.isdecimal, saved))
        self._deaths[key] += 1
        if self._deaths[key] < _DEATHS:
            say(f"  {job.name}: its worker ended. Another takes it up.")
            return None
        cause = f"Its worker ended {_DEATHS} times in a row, perhaps for lack of memory."
        return Answer(None, f"{cause} Try fewer --workers. {memory.ADVICE}")

    def _withdraw_waiting(self) -> None:
        """A cluster may never get to the runs that no worker has taken."""
        for future, attempt in list(self._out.items()):
            attempt.listen()
            if not attempt.began:
                future.cancel()
                del self._out[future]

    def _describe(self) -> list[str]:
        running = [attempt for attempt in self._out.values() if attempt.began]
        progress = {a.job.name: (a.step, a.pace) for a in running if a.pace}
        left = self._ledger.seconds_left(progress)
        shared = left and left / max(len(running), 1)
        title = f"{self._ledger.tally()} {len(running)} running{_time_left(shared)}"
        if self._ledger.plan.looks:
            title += " before the next look at the seeds" * bool(shared)
        return [title, *(attempt.describe() for attempt in running)]


def _answer_of(future: Future[Answer | None]) -> Answer | None:
    """None if the run was stopped, or its worker died."""
    if future.cancelled():
        return None
    if (error := future.exception()) is None:
        return future.result()
    if executors.is_death(error) or isinstance(error, KeyboardInterrupt):
        return None
    return Answer(None, f"{type(error).__name__}: {error}")


def _time_left(seconds: float | None) -> str:
    return f", about {clock(seconds)} left" if seconds else ""
