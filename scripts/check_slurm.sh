#!/usr/bin/env bash
# Run the smoke workflow on a private one-node SLURM, then locally, and compare the tables.
# Then sample its estimate again in one shard instead of eight, both ways.
# usage, as root: scripts/check_slurm.sh
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
export PATH="$PATH:/usr/sbin:/sbin"

fail() {
    echo "error: $2" >&2
    exit "$1"
}

if [ -z "${LINRESP_SLURM_FOLDER:-}" ]; then
    [ $# -eq 0 ] || fail 2 "$0 takes no arguments."
    for program in munged mungekey slurmctld slurmd sbatch ip ss unshare setpriv; do
        command -v "$program" > /dev/null ||
            fail 2 "$program is missing; run: apt-get install slurm-wlm munge iproute2 util-linux"
    done
    [ "$(id -u)" -eq 0 ] || fail 2 "slurmd needs root; run: sudo $0"
    # SLURM's programs listen on every address, so they get a network with only loopback.
    # The kernel ends all that is left in a process namespace when its first process ends.
    isolated=(unshare --net --uts --pid --mount-proc --kill-child)
    "${isolated[@]}" true || fail 2 "this machine does not allow namespaces, which keep SLURM private."

    # ./run may have to install, and only here is there a network.
    command -v snakemake > /dev/null || "$root/run" true

    work=$(mktemp -d)
    finish() {
        status=$?
        # shellcheck disable=SC2046
        kill -KILL $(jobs -p) 2> /dev/null || true
        rm -f "$work/munge.key"
        if [ "$status" -eq 0 ]; then rm -rf "$work"; else echo "The logs are in $work." >&2; fi
    }
    trap finish EXIT
    trap 'exit 130' INT TERM HUP
    LINRESP_SLURM_FOLDER=$work setpriv --pdeathsig KILL "${isolated[@]}" bash "$0" &
    wait $!
    exit
fi

[ $$ -eq 1 ] || fail 2 "LINRESP_SLURM_FOLDER is for this script's own use; unset it."
work=$LINRESP_SLURM_FOLDER
cores=$(nproc)

wait_until() {
    for _ in $(seq 60); do
        if "$@" 2> /dev/null; then return; fi
        sleep 0.5
    done
    tail -n 5 "$work"/*.log >&2
    fail 1 "SLURM did not start: '$*' still fails after 30 s."
}

is_idle() {
    [ "$(sinfo --noheader --format=%T)" = idle ]
}

start_slurm() {
    hostname localhost
    ip link set lo up
    # glibc resolves no IPv4 name for SLURM while 127.0.0.1 is the only address.
    ip address add 127.0.0.2/8 dev lo
    [ "$(ip -oneline link show up | wc -l)" -eq 1 ] || fail 1 "the network has more than loopback."

    mkdir "$work"/{etc,state,spool}
    cat > "$work/etc/slurm.conf" <<CONF
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
JobCompType=jobcomp/filetxt
JobCompLoc=$work/jobs.txt
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=$cores RealMemory=$((2000 * cores))
PartitionName=check Nodes=localhost Default=YES State=UP
CONF
    # The executor hides SLURM_CONF from srun, so the file must be in its usual place.
    # Only this namespace sees the mount.
    mount --bind "$work/etc" /etc/slurm
    unset "${!SLURM_@}" "${!SBATCH_@}"

    mungekey --create --keyfile "$work/munge.key"
    # --force lets the socket lie in a folder that other users cannot enter.
    munged --foreground --force --key-file "$work/munge.key" --socket "$work/munge.socket" \
        --pid-file "$work/munge.pid" --seed-file "$work/munge.seed" &> "$work/munged.log" &
    wait_until test -S "$work/munge.socket"
    slurmctld -D &> "$work/slurmctld.log" &
    slurmd -D &> "$work/slurmd.log" &
    wait_until is_idle
    echo "$(sinfo --version) is up, on a network with only loopback:"
    ip -brief address show up
    ss -ltnp
}

# Each run has a kernel cache of its own.
smoke() {
    local name=$1 shards=$2 command=(snakemake)
    shift 2
    command -v snakemake > /dev/null || command=(./run snakemake)
    echo "Running the smoke workflow as '$name' (shards: $shards), with its log in $work/$name.log"
    LINRESP_CACHE_DIR="$work/cache-$name" "${command[@]}" "$@" --directory "$work" \
        --configfile config/smoke.yaml --config "run=$name" "barrier={shards: $shards}" \
        &> "$work/$name.log" || {
        tail -n 40 "$work/$name.log" >&2
        fail 1 "the run '$name' failed."
    }
}

tables() {
    (cd "$work/results/$1/tables" && sha256sum -- *.csv | grep -Ev ' (timings|cost_times).csv$')
}

estimate() {
    awk -F, 'NR == 1 { while ($++column != "value"); } NR == 2 { print $column }' \
        "$work/results/$1/tables/estimates.csv"
}

cd "$root"
start_slurm
# There is no accounting database for sacct to ask. A retry would hide a failure.
cluster=(--profile workflow/profiles/slurm --retries 0 --slurm-status-command squeue
    --slurm-init-seconds-before-status-checks 2 --seconds-between-status-checks 2)
smoke cluster 8 "${cluster[@]}"
completed=$(grep -c JobState=COMPLETED "$work/jobs.txt") || fail 1 "SLURM completed no job."
smoke local 8 --cores "$cores"

tables local > "$work/local.sums"
tables cluster | diff "$work/local.sums" - >&2 || fail 1 "the two runs' tables differ."
echo "SLURM completed $completed jobs, and the $(wc -l < "$work/local.sums") tables equal the local run's."

eight=$(estimate local)
smoke cluster 1 --until tables "${cluster[@]}"
smoke local 1 --until tables --cores "$cores"
for name in cluster local; do
    one=$(estimate "$name")
    awk -v a="$one" -v b="$eight" 'BEGIN { exit !(b != 0 && (a / b - 1) ^ 2 < 1e-22) }' ||
        fail 1 "the run '$name' estimates $one in one shard, but $eight in eight."
    echo "The run '$name' estimates $one in one shard, and $eight in eight."
done
