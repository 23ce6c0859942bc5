"""The commands that compute."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

import cem_pipeline as cem
from cem_pipeline.support.limits import format_bytes, format_count, format_seconds

if TYPE_CHECKING:  # the help needs none of the package
    from cem_pipeline.offline.build_plan import BuildPlan
    from cem_pipeline.online.survey.dry_run import SolvePlan

WorkflowFile = Annotated[Path, Argument(help="A workflow file.", show_default=False)]
Rebuild = Annotated[bool, Option("--rebuild", help="Build afresh, replacing the store.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Solve afresh, replacing the result.")]
Check = Annotated[int, Option(min=0, help="Rerun this many shots on the fine grid, and record their errors.")]
Finer = Annotated[bool, Option("--finer", help="Rerun the shots of --check on cells of half the size too.")]
DryRun = Annotated[bool, Option("--dry-run", help="Print tasks, memory, disk and time, and stop.")]
Workers = Annotated[int | None, Option(help="Size of the local cluster. Default: one worker per core.")]
Scheduler = Annotated[
    str | None, Option("--scheduler", "--scheduler-file", help="Address or scheduler file of a running Dask cluster.")
]


Wait = Annotated[float | None, Option(help="Seconds to wait for a first worker. Default: 30.")]
TlsCaFile = Annotated[Path | None, Option(help="For a scheduler with TLS: the authority's certificate.")]
TlsCert = Annotated[Path | None, Option(help="For a scheduler with TLS: this client's certificate.")]
TlsKey = Annotated[Path | None, Option(help="For a scheduler with TLS: this client's key.")]

_CLUSTER_FLAGS = ("workers", "scheduler", "wait", "tls_ca_file", "tls_cert", "tls_key")


def init(
    name: Annotated[str | None, Argument(help="The example; leave out to list them.")] = None,
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
) -> None:
    """Write an example workflow."""
    from cem_pipeline.workflow.examples import list_examples, write_example  # much quicker than the whole package

    if name is not None:
        print(write_example(name, folder))
        return
    examples = list_examples()
    width = max(map(len, examples), default=0)
    for example, description in examples.items():
        print(f"{example:{width}}  {description}")


def build(
    context: Context,
    workflow: WorkflowFile,
    rebuild: Rebuild = False,
    dry_run: DryRun = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = None,
    tls_ca_file: TlsCaFile = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Build the workflow's basis, or the parts that its store lacks."""
    loaded = cem.load_workflow(workflow)
    with _cluster(context) as cluster:
        if dry_run:
            _print_plan(loaded.plan(rebuild=rebuild, client=cluster))
        else:
            loaded.build(rebuild=rebuild, client=cluster)


def solve(
    context: Context,
    workflow: WorkflowFile,
    overwrite: Overwrite = False,
    check: Check = 0,
    finer: Finer = False,
    dry_run: DryRun = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = None,
    tls_ca_file: TlsCaFile = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Solve the workflow's shots from its store. Never builds."""
    loaded = cem.load_workflow(workflow)
    with _cluster(context) as cluster:
        if dry_run:
            _print_plan(loaded.plan_solve(overwrite=overwrite, client=cluster))
        else:
            loaded.solve(overwrite=overwrite, check=check, finer=finer, client=cluster)


def run(
    context: Context,
    workflow: WorkflowFile,
    rebuild: Rebuild = False,
    overwrite: Overwrite = False,
    check: Check = 0,
    finer: Finer = False,
    dry_run: DryRun = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = None,
    tls_ca_file: TlsCaFile = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Build the basis, then solve the shots."""
    loaded = cem.load_workflow(workflow)
    with _cluster(context) as cluster:
        if not dry_run:
            loaded.run(rebuild=rebuild, overwrite=overwrite, check=check, finer=finer, client=cluster)
            return
        solving = loaded.plan_solve(rebuild=rebuild, overwrite=overwrite, client=cluster)
        if loaded._tables.solve.scheme != "fine":
            print("build")
            _print_plan(loaded.plan(rebuild=rebuild, client=cluster))
            print("\nsolve")
        _print_plan(solving)


def gradient(
    context: Context,
    workflow: WorkflowFile,
    overwrite: Overwrite = False,
    check: Check = 0,
    dry_run: DryRun = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = None,
    tls_ca_file: TlsCaFile = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Compute the misfit to observed data, and its FWI gradient."""
    loaded = cem.load_workflow(workflow)
    with _cluster(context) as cluster:
        if dry_run:
            _print_plan(loaded.plan_gradient(overwrite=overwrite, client=cluster))
            return
        result = loaded.gradient(overwrite=overwrite, check=check, client=cluster)
    print(f"misfit {result.misfit.values.sum():.6g}")


def study(
    context: Context,
    studies: Annotated[list[Path], Argument(metavar="STUDY...", help="Study files, or folders of them.")],
    workers: Workers = None,
    scheduler: Scheduler = None,
    wait: Wait = None,
    tls_ca_file: TlsCaFile = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Sweep a workflow's keys, and measure each case against the fine grid."""
    from cem_pipeline.study.error_tables import format_table
    from cem_pipeline.study.sweep import is_study

    files: list[Path] = []
    for path in studies:
        if path.is_dir():
            files.extend(filter(is_study, sorted(path.glob("*.toml"))))
        else:
            files.append(path)
    if not files:
        raise cem.InputError(f"there is no file with a [sweep] table in {studies[0]}")
    with _cluster(context) as cluster:
        for file in files:
            table = format_table(cem.run_study(file, client=cluster))
            print(f"{file.stem}\n\n{table}\n", flush=True)


def _print_plan(plan: "BuildPlan | SolvePlan") -> None:
    from cem_pipeline.offline.build_plan import BuildPlan

    if isinstance(plan, BuildPlan):
        print(f"tasks   {plan.tasks} ({plan.elements} elements, {plan.patches} patches)")
        if plan.reused_elements:
            copied = f"{plan.reused_elements} elements, {plan.reused_patches} patches"
            print(f"reused  {copied} and {plan.reused_tiles} assembled tiles")
    else:
        method = f"{plan.integrator} integrator" if plan.integrator else "up to date"
        print(f"tasks   {plan.tasks} ({method})")
    print(f"memory  {format_bytes(plan.worker_memory)} per worker")
    if not isinstance(plan, BuildPlan) and plan.regions > 1:
        print(f"regions {plan.regions} on {plan.workers} workers, and {format_bytes(plan.client_memory)} in the client")
    print(f"disk    {format_bytes(plan.disk)}")
    print(f"time    about {format_seconds(plan.seconds)} on {format_count(plan.workers, 'worker')}")
    if isinstance(plan, BuildPlan) and plan.job_script:
        print(f"\n{plan.job_script}")


def _cluster(context: Context) -> "AbstractContextManager[cem.Cluster | None]":
    """Return the cluster that the command's flags name. Without any of them, the workflow chooses."""
    given = {name: context.params[name] for name in _CLUSTER_FLAGS if context.params[name] is not None}
    if set(given) == {"wait"}:
        raise cem.InputError("--wait goes with --scheduler or --workers; for a batch queue, set wait in [cluster]")
    return cem.Cluster(**given) if given else nullcontext()
