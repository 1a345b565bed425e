"""A block on local Dask workers that are too small to hold it, and what ten million photos would ask of a cluster.

python benchmarks/cluster.py [capped] [plan] [--photos N] [--workers N] [--largest N] [--folder DIR] [--write]

capped   the default run of a simulated block in memory; then with each worker, and the command, limited to 45% of what
         that run took. It fails unless the tables are the same, and counts the bytes that travel in each phase
plan     what the workers hold, and send each other in a factorisation and an inversion, from the plans of regular photo
         graphs of up to a million photos, and extrapolated to ten million

The cluster listens on loopback only. Bytes are those of the tasks' arguments and answers and of the arrays that workers
send each other, without Dask's own messages.
"""

import contextlib
import math
import tempfile
import time
from collections import Counter
from pathlib import Path

import scale
from common import apart, header, parser, publish, row

SHARE = 0.45
"""Of the memory that the run in one process takes."""
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
LOCAL["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
PAGE = "large-blocks.md"
WAYS = {"bytes_moved": "through the command", "bytes_between_workers": "between workers"}
TEN_MILLION, SPARSE, WORKERS = 10_000_000, 60, 8
"""The photos to plan for, the measurements of each, and the size of the cluster."""
PLANNED = ["largest front, GB", "stored, GB", "waiting, GB", f"between {WORKERS} workers, GB"]


def adjust_on(address, block, output, cap):
    """Returns the summary, and each phase's bytes without those of the phases within it."""
    from bundle.execution.journal import Journal
    from bundle.run.adjustment import run
    from bundle.run.options import Options
    from bundle.run.workspace import Workspace

    moved = {way: Counter() for way in WAYS}

    def not_yet_counted():
        traffic = workspace.executor.traffic()
        return {way: traffic[way] - moved[way].total() for way in WAYS}

    class Counting(Journal):
        @contextlib.contextmanager
        def phase(self, name, doing=""):
            before = not_yet_counted()
            with super().phase(name, doing):
                yield
            key = "step" if doing.startswith("Iteration") else "plan" if doing.startswith("Intersecting") else name
            for way, count in not_yet_counted().items():
                moved[way][key] += count - before[way]

    journal = Counting()
    workspace = Workspace(Options(scheduler=address, memory=cap, scratch=output.with_suffix(".scratch")), journal)
    with journal.phase("read"):
        given = workspace.read(block, {})
    with run(given, workspace, journal) as result:
        result.write(output)
        return result.summary, moved


def capped(folder, options):
    scale.warm_up(folder)
    block = scale.simulate(folder / "block.h5", options.photos)
    alone = scale.adjust(block, folder / "alone")
    limit = int(SHARE * alone["peak"])

    from distributed import LocalCluster

    with LocalCluster(n_workers=options.workers, memory_limit=limit, local_directory=folder, **LOCAL) as workers:
        started = time.perf_counter()
        summary, moved = apart(adjust_on, workers.scheduler_address, block, folder / "spread", limit)
        wall = time.perf_counter() - started

    print(f"\n{summary['photos']:,} photos, {summary['measurements']:,} measurements; warnings: {summary['warnings']}")
    print(f"{alone['wall']:.0f} s in one process, and {wall:.0f} s on the cluster")
    header("seconds", *alone["seconds"])
    for name, run in (("one process", alone), ("the cluster", summary)):
        row(name, *(run["seconds"].get(phase, 0.0) for phase in alone["seconds"]))
    header("process", "partitions", "limit, MB", "peak memory, MB", "scratch, MB")
    row("one, in memory", alone["partitions"], "", *map(scale.megabytes, (alone["peak"], alone["peak_disk_bytes"])))
    processes = {f"worker {number + 1}": worker for number, worker in enumerate(summary["workers"])}
    for name, own in (processes | {"the command": summary | {"partitions": 0}}).items():
        row(name, own["partitions"], *map(scale.megabytes, (limit, own["peak_memory_bytes"], own["peak_disk_bytes"])))

    for table in sorted((folder / "alone").glob("*.csv")):
        found = scale.difference(table, folder / "spread" / table.name)
        assert found == "the same bytes", f"{table.name} differs: {found}"
    show_traffic(summary, moved)


def show_traffic(summary, moved):
    iterations, rounds = summary["iterations"], summary["rounds"]
    phases = {
        "placing": ("plan", 1),
        "an iteration": ("step", iterations),
        "its checkpoint": ("checkpoints", iterations + rounds),
        "a factorisation": ("factor", summary["factorizations"]),
        "an inversion": ("statistics", rounds + 1),
        "results": ("results", 1),
    }
    rows = [(name, *(moved[way][key] / count / 1e6 for key, count in phases.values())) for way, name in WAYS.items()]
    publish("cluster-traffic", ["MB", *phases], rows, PAGE)
    print(f"\n{iterations} iterations, {summary['factorizations']} factorisations and {rounds + 1} inversions.")


def planned(photos):
    """What the plan says of a regular block, in the order of `PLANNED`."""
    from bundle.execution.homes import cut_into_runs
    from bundle.run.demand import of_the_workers

    tree, needs = scale.regular_plan(photos, SPARSE)
    demand = of_the_workers(tree, needs)
    homes = cut_into_runs(demand, [1] * WORKERS)
    between = demand.handed[homes != homes[demand.parents]].sum()
    sizes = demand.heavy.max(), demand.stored.sum(), demand.waiting, between
    return [float(size / 1e9) for size in sizes]


def plan(_, options):
    sizes = [photos for photos in (10_000, 100_000, 1_000_000) if photos <= options.largest]
    figures = [apart(planned, photos) for photos in sizes]
    steps = math.log10(TEN_MILLION / sizes[-1])  # each figure goes on growing as it did over the last factor of ten
    beyond = [now * (now / before) ** steps for before, now in zip(*figures[-2:], strict=True)]
    rows = [(photos, *own) for photos, own in zip(sizes, figures, strict=True)]
    publish("cluster-plan", ["photos", *PLANNED], [*rows, (f"{TEN_MILLION:,}, extrapolated", *beyond)], PAGE)


def main():
    parts = {part.__name__: part for part in (capped, plan)}
    line = parser(__doc__)
    line.add_argument("parts", nargs="*", help="the default is all")
    line.add_argument("--photos", type=int, choices=scale.SHAPES, default=10_000, help="for capped")
    line.add_argument("--workers", type=int, default=2, help="for capped")
    line.add_argument("--largest", type=int, choices=[100_000, 1_000_000], default=1_000_000, help="for plan")
    line.add_argument("--folder", help="where the temporary blocks go; it should be a disk, not memory")
    options = line.parse_args()
    if unknown := set(options.parts) - set(parts):
        line.error(f"there is no part {unknown.pop()}; choose among {', '.join(parts)}")
    for name in options.parts or parts:
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            parts[name](Path(folder), options)


if __name__ == "__main__":
    main()
