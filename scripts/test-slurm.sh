#!/usr/bin/env bash
# Run the job script of docs/clusters.md on a Slurm of one node: once until the signal before its
# time limit, and again to its end. Needs root. The daemons see only a loopback interface, and end
# with this script. VENV names the environment with rbtofe, if that is not .venv.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ ${1:-} != apart ]]; then
    command -v slurmd >/dev/null && command -v ip >/dev/null ||
        bash scripts/system-packages.sh slurm-wlm iproute2
    exec unshare --net --uts --mount-proc --pid --fork --kill-child bash "scripts/${0##*/}" apart
fi

venv=$(realpath "${VENV:-.venv}")
work=$(mktemp -d)
mkdir "$work/state" "$work/spool"
chmod 755 "$work"
awk '/^```/ { inside = 0 } /^#!\/bin\/bash/ && !found++ { inside = 1 } inside' docs/clusters.md \
    >"$work/job.sh"
cd "$work"
ln -sfn "$venv" .venv
# A small plate stands in for the manual's part. Its tolerance keeps it going until it is stopped.
cat >plate.geo <<'GEO'
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
GEO
cat >bracket.toml <<'PROBLEM'
domain = { geometry = "plate.geo", size = 0.07 }
material = { young = 1 }
random.F = { distribution = "normal", mean = 1, std = 0.2 }
support = [{ on = { x = 0 } }]
load = [{ at = [2, 0.5], force = [0, -1], scale = "F" }]
limit.stiffness = { response = "compliance", max = 250, beta = 3 }
optimize = { tolerance = 1e-12, max_iterations = 9999 }
PROBLEM

hostname localhost
ip link set lo up
# Slurm resolves names only if the machine has some address other than 127.0.0.1.
ip address add 127.0.0.2/8 dev lo
export SLURM_CONF=$work/slurm.conf
cat >slurm.conf <<CONFIG
ClusterName=rbtofe
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=localhost Default=YES
CONFIG
mungekey --create --force --keyfile munge.key
munged --foreground --force --key-file munge.key --socket "$work/munge.socket" \
    --pid-file munged.pid --seed-file munge.seed &>munged.log &
sleep 1
slurmctld -D -c &>slurmctld.log &
slurmd -D &>slurmd.log &

fail() {
    echo "$1 The logs are in $work." >&2
    exit 1
}
idle() { [[ $(timeout 5 sinfo --noheader --format %t 2>/dev/null) == idle ]]; }
for _ in {1..30}; do idle && break || sleep 1; done
idle || fail "Slurm did not start."
sinfo --version

# The script stays as the manual has it. Only the job's size is set from here.
submit() { sbatch --wait --quiet --nodes=1 --ntasks-per-node=2 --output "$1" job.sh; }
summary() {
    .venv/bin/python -c 'import json, sys
print(json.load(open("bracket-results/summary.json"))[sys.argv[1]])' "$1"
}
numbers() { awk '$1 == "iteration" { print $2 }' "$1"; }

submit first.log &
first=$!
until [[ -e bracket-results/checkpoint.bin ]]; do
    kill -0 $first 2>/dev/null || fail "The first job ended before its first checkpoint."
    sleep 1
done
# With ten minutes left, Slurm sends the script's signal when it next looks at the time limits.
scontrol update JobId="$(squeue --noheader --format %i)" TimeLimit=10
wait $first && fail "The first job ended before its signal."
tail -n 6 first.log
[[ $(summary status) == interrupted && $(summary ranks) == 2 ]] || fail "It was not interrupted."
stopped=$(summary iterations)

sed -i "s/9999/$((stopped + 30))/" bracket.toml
submit second.log || fail "The second job failed."
tail -n 8 second.log
[[ $(numbers second.log | head -n 1) == $((stopped + 1)) ]] || fail "It did not go on from there."
[[ $(wc -l <bracket-results/history.csv) == $(($(summary iterations) + 1)) ]] ||
    fail "The history has gaps."

# Without --mpi, srun starts tasks that MPI does not join.
srun --ntasks=2 --mpi=none .venv/bin/rbtofe run bracket.toml --out apart &>apart.log &&
    fail "Tasks that MPI had not joined were not refused."
grep -q "Slurm's srun started several tasks" apart.log || fail "The launcher was not named."
sbatch --wait --quiet --ntasks=2 --output serial.log --wrap '.venv/bin/rbtofe check bracket.toml' ||
    fail "A serial command in a job of two tasks failed."
echo "The first job was stopped after iteration $stopped, and the second went on to the end: \
$(summary status), $(summary verdict). The logs are in $work."
