#!/usr/bin/env bash
# Starts a private one-node Slurm on loopback, runs slurm.toml on it with short-lived jobs of two workers, and stops it.
# Needs root, `cem` on the PATH, and Debian's slurm-wlm and iproute2.
set -euo pipefail

if [ -z "${CEM_INSIDE_NAMESPACE:-}" ]; then
    # Slurm's daemons listen on every interface they have, so they get a network with nothing but loopback.
    CEM_INSIDE_NAMESPACE=1 exec unshare --net "$0" "$@"
fi
ip link set lo up
# Slurm's name look-up ignores IPv4 on a host whose only address is 127.0.0.1.
ip address add 127.0.0.2/8 dev lo

recipe=$(cd "$(dirname "$0")" && pwd)/slurm.toml
work=$(mktemp -d)
daemons=()
stop() {
    scancel --name cem-worker 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$work"
}
trap stop EXIT
cd "$work"
chmod 755 .
mkdir state spool
node=$(hostname -s)

(umask 077 && head -c 1024 /dev/urandom >munge.key)
munged --foreground --force --socket "$work/munge.socket" --key-file munge.key --pid-file munge.pid \
    --seed-file munge.seed 2>munge.log &
daemons+=($!)

export SLURM_CONF=$work/slurm.conf
cat >slurm.conf <<END
ClusterName=cem
SlurmctldHost=$node(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=$node NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
END
sleep 1
slurmctld -D 2>slurmctld.log &
daemons+=($!)
slurmd -D 2>slurmd.log &
daemons+=($!)
for _ in $(seq 30); do
    [ "$(sinfo --noheader --format %T 2>/dev/null)" = idle ] && break
    sleep 1
done
sinfo || { cat ./*.log; exit 1; }

mkdir "my work" && cd "my work"
sed -e 's/^interface = .*/interface = "lo"/' -e 's/^cores = .*/cores = 2/' -e 's/^memory = .*/memory = "3 GB"/' \
    -e 's/^jobs = .*/jobs = 2\nlifetime = "12s"\nwait = 60/' "$recipe" >slurm.toml

echo "== A job that Slurm refuses is reported"
(cat slurm.toml && echo 'queue = "absent"') >refused.toml
if cem build refused.toml 2>refusal.txt; then exit 1; fi
grep -i "^error: slurm refused the job: .*invalid partition" refusal.txt

echo "== The workflow outlives its workers, and equals a local run"
cem run slurm.toml
cem verify basis.zarr
jobs=$(find logs -name '*.err' | wc -l)
echo "jobs that ran: $jobs"
[ "$jobs" -gt 2 ]
mkdir local && cp slurm.toml local
cem run local/slurm.toml --workers 2
cem compare result.zarr local/result.zarr --json | python -c '
import json, sys
error = json.load(sys.stdin)["traces"]
print("traces against the local run:", error)
sys.exit(error > 1e-5)' # gathers are mixed in single precision
[ -z "$(squeue --noheader --states pending,running)" ]
echo "== Passed"
