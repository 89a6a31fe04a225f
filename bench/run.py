"""Run Kermack beside its peers and print one table. Name workloads to run only those."""

import os
import platform
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
os.environ["PJRT_NPROC"] = "1"  # XLA sizes its pool by this, whatever the flags say

import commands
import control
import delayed
import derivation
import deterministic
import explorer
import filtering
import large
import posterior
import scaling
import stiff
import stochastic
import summaries

from kermack.native.llvm.compiler import host

WORKLOADS = (
    stochastic.ssa_single,
    stochastic.ssa_ensemble,
    stochastic.ssa_ages,
    scaling.threads,
    scaling.growth,
    deterministic.ode,
    stiff.stiff,
    delayed.dde,
    delayed.sde,
    deterministic.compiling,
    summaries.summary,
    large.large,
    derivation.analysis,
    filtering.school_fit,
    filtering.particle_filter,
    posterior.gradient,
    posterior.stiff_gradient,
    posterior.posterior,
    control.control,
    control.weekly,
    commands.start,
    commands.first_run,
    commands.run,
    commands.reproduce,
    explorer.explorer,
)


def main() -> None:
    print(f"{host().name}, {host().lanes} reals a register, Python {platform.python_version()}, one thread\n")
    print("| Workload | Unit | Kermack | Peer | Ratio |\n| --- | --- | --- | --- | --- |")
    for workload in WORKLOADS:
        if workload.__name__ in sys.argv[1:] or not sys.argv[1:]:
            for row in workload():
                print(f"| {' | '.join(row.cells())} |", flush=True)


if __name__ == "__main__":
    main()
