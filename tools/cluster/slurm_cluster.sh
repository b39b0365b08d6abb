#!/bin/bash
# Runs a command on a one-node SLURM cluster of its own: `tools/cluster/slurm_cluster.sh python tools/cluster/slurm_jobs.py`.
# It needs root and Debian's slurm-wlm and iproute2. The daemons take no passwords, so they live in a network
# namespace with only a loopback device, and in a process namespace that ends with the command.
set -euo pipefail

if (( $$ != 1 )); then
    exec unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0" "$@"
fi

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # getaddrinfo finds nothing while 127.0.0.1 is the only address

state=$(mktemp -d)
trap 'status=$?; (( status == 0 )) || tail -n 30 "$state"/*.log >&2; rm -rf "$state"' EXIT
unset "${!SLURM_@}" "${!SBATCH_@}"
export SLURM_CONF=$state/slurm.conf
cat > "$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/none
CredType=cred/none
# A requeued job waits for its old credential to expire, by default two minutes.
AuthInfo=cred_expire=10
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MessageTimeout=60
ReturnToService=2
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8192
PartitionName=main Nodes=localhost Default=YES State=UP
CONF
mkdir "$state/controller" "$state/node"
PATH=$PATH:/usr/sbin
slurmctld -D > "$state/slurmctld.log" 2>&1 &
slurmd -D -N localhost > "$state/slurmd.log" 2>&1 &

until [[ $(sinfo --noheader --format=%t 2> /dev/null) == idle ]]; do
    (( SECONDS < 90 )) || { echo "The SLURM node did not come up." >&2; exit 1; }
    sleep 0.3
done
"$@"
