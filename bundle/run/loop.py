"""A run: one loop, with one way back.

Each pass plans the task if it has no plan, fits it, and examines the fit. Where the tables cannot be true, an inquest
asks the images for the cause. Any of these may find that the task has to be
amended, and the next pass then begins. The first pass that amends nothing is the last.
"""

from bundle.execution.threads import WorkerLost
from bundle.run.examining import examine
from bundle.run.fitting import fit
from bundle.run.inquest import begin, inquire, reconsider
from bundle.run.planning import plan
from bundle.run.result import Result, make_result
from bundle.run.state import Amendment, State
from bundle.run.task import WayBack


def next_amendment(state: State) -> Amendment | None:
    return plan(state) or fit(state) or inquire(state) or examine(state) or reconsider(state)


def to_the_end(state: State) -> Result:
    begin(state)
    while True:
        try:
            if (amendment := next_amendment(state)) is None:
                return make_result(state)
            state.amend(amendment)
        except WorkerLost:  # in the middle of any task. The run goes on from its last checkpoint
            state.amend(Amendment(WayBack.LOST_WORKER, task=state.task))
            state.resuming = True
