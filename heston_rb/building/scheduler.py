"""Runs a build's jobs on groups of ranks, with checkpoints."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from heston_rb.base.errors import InputError
from heston_rb.base.ranks import Tickets
from heston_rb.building.checkpoint import Checkpoint
from heston_rb.building.context import Context, Job, Outcome
from heston_rb.building.memory import available_memory
from heston_rb.method.truth.parallel import Mailbox, MeshGroups

_GIB = 2**30


def require_memory(jobs: list[Job], ranks_per_mesh: int) -> float:
    """Refuse a build that cannot fit. Returns the estimate for this machine, in GiB."""
    node = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    node_ranks = node.size
    needed = max(job.bytes_needed for job in jobs) * node_ranks / ranks_per_mesh / _GIB
    node.Free()
    available = available_memory(node_ranks)
    shortage, needed, free = max(
        MPI.COMM_WORLD.allgather((needed - available / _GIB, needed, available / _GIB))
    )
    if shortage > 0:
        raise InputError(
            f"this build needs about {needed:.3g} GiB of memory on one machine, and {free:.3g} GiB "
            "are free: lower truth.fineness, truth.steps or reduction.max_size, or spread each "
            "mesh over more machines with --ranks-per-mesh"
        )
    return float(needed)


def run_jobs(
    jobs: list[Job],
    everyone: MeshGroups,
    checkpoint: Checkpoint,
    interval: float,
    say: Callable[[str], None],
) -> dict[str, Outcome]:
    """Each free set of groups takes the next job. Only rank 0 speaks, writes and collects."""
    outcomes: dict[str, Outcome] = {}
    if everyone.leads:
        outcomes = {job.name: done for job in jobs if (done := checkpoint.finished(job.name))}
        if outcomes:
            say(f"resumed: {len(outcomes)} of {len(jobs)} jobs were already done")
    finished = everyone.agree(set(outcomes))
    waiting = [job for job in jobs if job.name not in finished]

    def deliver(message: tuple[str, Any]) -> None:
        name, content = message
        if isinstance(content, str):
            say(f"{name}: {content}")
            return
        checkpoint.save(name, content)
        if isinstance(content, Outcome):
            outcomes[name] = content
            say(f"{name}: done{_summary(content.report)} [{len(outcomes)}/{len(jobs)}]")

    ranks = everyone.part(min(everyone.size, _side_by_side(waiting)))
    mailbox, tickets = Mailbox(deliver), Tickets(MPI.COMM_WORLD)
    while (ticket := ranks.agree(tickets.take() if ranks.leads else 0)) < len(waiting):
        job = waiting[ticket]

        def post(content: Any, name: str = job.name) -> None:
            if ranks.leads:
                mailbox.post((name, content))

        post(job.run(Context(ranks, post, post, interval, checkpoint.partial(job.name))))
    mailbox.close()
    tickets.close()
    ranks.across.Free()
    return outcomes


def _side_by_side(jobs: list[Job]) -> int:
    """How many to run at once. If one outweighs the rest, all ranks share each job in turn."""
    costs = [max(job.cost, 1.0) for job in jobs] or [1.0]
    return round(sum(costs) / max(costs))


def _summary(report: dict[str, Any]) -> str:
    if "stability" in report:
        return f", {report['stability']} inf-sup constant {report['inf_sup']:.3g}"
    if "size" in report:
        return f", size {report['size']} from {report['snapshots']} snapshots"
    return ""
