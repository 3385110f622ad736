"""Hands a sweep's runs to its workers as they become ready, and shows how they are doing."""

import collections
import concurrent.futures
import dataclasses
import time
from concurrent.futures import Future

from yb_jax import runtime
from yb_jax.comparison.plan.jobs import Failed, Job, Outcome, Stopped
from yb_jax.comparison.run import channel, executors, worker
from yb_jax.comparison.run.state import SweepState
from yb_jax.console import Board, clock, log_once, say
from yb_jax.errors import RunError
from yb_jax.training.engine import hosts, memory
from yb_jax.training.engine.interrupts import OUT_OF_TIME, Interrupted, StopRequest
from yb_jax.training.store.workdir import CHECKPOINTS

_POLL_SECONDS = 0.5
_DEATHS = 3  # Of one run's workers, with no checkpoint between them, before it counts as failed.


def one_by_one(state: SweepState, deadline: float) -> None:
    """Each run in this thread, on every device of every host, until the deadline."""
    while ready := state.ledger.ready:
        say(f"Starting {ready[0].title}{_time_left(state.seconds_left({}))}")
        began = time.monotonic()
        outcome = worker.attempt(ready[0], state.workdir, hosts.Placement(deadline=deadline))
        if isinstance(outcome, Stopped):
            return
        state.enter(ready[0], outcome, time.monotonic() - began)


@dataclasses.dataclass
class _Watch:
    """What has been heard of a run that the executor has. `began` is when a worker took it."""

    job: Job
    line: channel.Line
    saved: set[str]  # Its checkpoints when it went out.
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
            elif "logged once" in event:
                log_once(event["logged once"])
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

    def __init__(self, state: SweepState, workers: executors.Workers, deadline: float) -> None:
        self._state, self._workers = state, workers
        where = state.workdir.absolute(), workers.devices, workers.processes
        self._site = worker.Site(*where, deadline, runtime.arithmetic(), worker.process_name())
        self._out: dict[Future[Outcome], _Watch] = {}
        self._deaths: collections.Counter[str] = collections.Counter()
        self._freed: list[str] = []  # The cells whose runs have just ended.
        self._is_late = False  # A run has stopped, since its next steps would pass the deadline.

    def run(self) -> None:
        """Returns at the deadline, and raises after a signal, once every run is at a checkpoint."""
        board, stop = Board(), StopRequest(deadline=self._site.deadline)
        with channel.opened(self._state.workdir) as lines, stop:
            try:
                while self._out or (self._state.ledger.ready and not self._is_stopping(stop)):
                    if not self._is_stopping(stop):
                        self._hand_out(lines)
                    elif stop.number:
                        if stop.number != OUT_OF_TIME:
                            log_once(
                                "Stopping each run at a checkpoint. Ctrl-C again stops at once."
                            )
                        lines.request_stop()
                        self._withdraw_waiting()
                    self._collect(stop)
                    self._workers.require_contact()
                    board.show(self._describe())
            finally:
                board.show([])
                self._withdraw_waiting()
            if stop.number not in (0, OUT_OF_TIME):
                raise Interrupted(stop.number)

    def _is_stopping(self, stop: StopRequest) -> bool:
        return bool(stop.number) or self._is_late

    def _hand_out(self, lines: channel.Channel) -> None:
        workers = self._workers
        while not workers.size or len(self._out) < workers.size:
            out = [watch.job for watch in self._out.values()]
            names, cells = {job.name for job in out}, {job.cell.name for job in out}
            if not (waiting := [job for job in self._state.ledger.ready if job.name not in names]):
                break
            # A worker keeps to the model that it has compiled, and otherwise takes up a new one.
            job = min(waiting, key=lambda j: (j.cell.name not in self._freed, j.cell.name in cells))
            watch = _Watch(job, lines.new_line(), self._saved(job))
            try:
                future = workers.executor.submit(worker.perform, job, self._site, watch.line)
            except Exception as error:
                raise RunError(
                    f"The executor takes no more runs ({error}). The same command resumes."
                ) from None
            self._out[future] = watch
            self._freed = [name for name in self._freed if name != job.cell.name]
        self._freed = []

    def _collect(self, stop: StopRequest) -> None:
        concurrent.futures.wait(self._out, _POLL_SECONDS, concurrent.futures.FIRST_COMPLETED)
        for future, watch in list(self._out.items()):
            ended = future.done()
            watch.listen()
            if not ended:
                continue
            del self._out[future]
            self._freed.append(watch.job.cell.name)
            outcome = _outcome_of(future)
            if isinstance(outcome, Stopped) and outcome.is_out_of_time:
                self._is_late = True
            elif isinstance(outcome, Stopped) and not stop.number:
                outcome = self._after_death(watch, executors.deaths_behind(future))
            if not isinstance(outcome, Stopped):
                self._state.enter(
                    watch.job, outcome, watch.began and time.monotonic() - watch.began
                )

    def _after_death(self, watch: _Watch, deaths: int) -> Failed | Stopped:
        name = watch.job.name
        has_advanced = self._saved(watch.job) - watch.saved
        self._deaths[name] = 1 if has_advanced else self._deaths[name] + max(deaths, 1)
        if self._deaths[name] < _DEATHS:
            say(f"  {name}: its worker ended. Another takes it up.")
            return Stopped()
        cause = f"Its worker ended {self._deaths[name]} times in a row, perhaps for lack of memory."
        return Failed(f"{cause} Try fewer --workers. {memory.ADVICE}")

    def _saved(self, job: Job) -> set[str]:
        found = (self._state.workdir / job.name).glob(f"{CHECKPOINTS}/*")
        return {path.name for path in found if path.name.isdecimal()}

    def _withdraw_waiting(self) -> None:
        """A cluster may never get to the runs that no worker has taken."""
        for future, watch in list(self._out.items()):
            watch.listen()
            if not watch.began:
                future.cancel()
                del self._out[future]

    def _describe(self) -> list[str]:
        running = [watch for watch in self._out.values() if watch.began]
        left = self._state.seconds_left({w.job.name: (w.step, w.pace) for w in running if w.pace})
        shared = left and left / max(len(running), 1)
        title = f"{self._state.tally()} {len(running)} running{_time_left(shared)}"
        if self._state.ledger.plan.is_raced:
            title += " before the next look at the seeds" if shared else ""
        return [title, *(watch.describe() for watch in running)]


def _outcome_of(future: Future[Outcome]) -> Outcome:
    if future.cancelled() or executors.deaths_behind(future):
        return Stopped()
    if (error := future.exception()) is None:
        return future.result()
    if isinstance(error, KeyboardInterrupt):
        return Stopped()
    return Failed(f"A worker raised {type(error).__name__}: {error}")


def _time_left(seconds: float | None) -> str:
    return f", about {clock(seconds)} left" if seconds else ""
