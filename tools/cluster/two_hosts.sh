#!/bin/bash
# Runs one job across two network namespaces, as two hosts, and checks it against one rank. The second host has an
# empty working folder and its own shared memory, so all that it learns comes over the link.
# Usage: tools/cluster/two_hosts.sh VENV. It needs root, iproute2 and the extra [mpich].
set -euo pipefail

if (( $$ != 1 )); then
    exec unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0" "$(realpath "${1:-.venv}")"
fi

bin=$1/bin
state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT
mkdir -p /run/netns "$state/work"
mount -t tmpfs none /run/netns
printf '127.0.0.1 localhost\n10.0.0.1 first\n10.0.0.2 second\n' > "$state/hosts"
mount --bind "$state/hosts" /etc/hosts

ip netns add first
ip netns add second
ip link add wire netns first type veth peer name wire netns second
ip -n first address add 10.0.0.1/24 dev wire
ip -n second address add 10.0.0.2/24 dev wire
for host in first second; do
    ip -n $host link set lo up
    ip -n $host link set wire up
done
hostname first
# The kernel takes up to a second to report a link as running, and UCX passes over one that is not.
for host in first second; do
    until [[ $(ip netns exec $host cat /sys/class/net/wire/operstate) == up ]]; do
        (( SECONDS < 30 )) || { echo "The link did not come up." >&2; exit 1; }
        sleep 0.1
    done
done

# mpiexec calls this in place of ssh.
cat > "$state/enter" <<ENTER
#!/bin/bash
while [[ \$1 == -* ]]; do shift; done
[[ \$1 == second ]] || exit 1
shift
exec ip netns exec second unshare --uts --ipc --mount bash -ec "
    hostname second
    mount -t tmpfs none /dev/shm
    mount -t tmpfs none '$state/work'
    cd '$state/work'
    \$*"
ENTER
chmod +x "$state/enter"

on_both() {
    # Both hosts share a kernel, which UCX would take as leave to use shared memory.
    UCX_TLS=tcp,self UCX_NET_DEVICES=wire timeout 300 ip netns exec first \
        "$bin/mpiexec" -launcher ssh -launcher-exec "$state/enter" -hosts first:1,second:2 -n 3 "$@" < /dev/null
}

cd "$state/work"
"$bin/python" - <<'PYTHON'
import numpy as np

rng = np.random.default_rng(0)
table = rng.normal(size=(100, 30))
table[:, 0] += table[:, 1:6].sum(axis=1) / 3
np.savetxt("data.csv", table, delimiter=",", header="y," + ",".join(f"x{i}" for i in range(29)), comments="")
PYTHON

seen=$(on_both sh -c 'echo $(hostname):$(ls)' | sort | xargs)
echo "Files that each rank sees: $seen"
[[ $seen == "first:data.csv second: second:" ]]

job=(exact data.csv --response y --no-coefficients)
ip netns exec first "$bin/mpibvs" "${job[@]}" --ranks 1 --out one.nc > /dev/null
on_both "$bin/mpibvs" doctor --json > doctor.json
on_both "$bin/mpibvs" "${job[@]}" --checkpoint run.ckpt --checkpoint-every 0.1 --out both.nc > /dev/null
chains=(sample data.csv --response y --seed 1 --replicates 5)
ip netns exec first "$bin/mpibvs" "${chains[@]}" --ranks 1 --out chains-one.nc > /dev/null
on_both "$bin/mpibvs" "${chains[@]}" --out chains-both.nc > /dev/null
on_both "$bin/mpibvs" best data.csv --response y --out best.nc > /dev/null

"$bin/python" - <<'PYTHON'
import json
import numpy as np
import mpibvs

hosts = json.load(open("doctor.json"))["hosts"]
assert {name: host["ranks"] for name, host in hosts.items()} == {"first": 1, "second": 2}, hosts
one, both = mpibvs.load("one.nc"), mpibvs.load("both.nc")
assert both.facts["run"]["ranks"] == 3
np.testing.assert_array_equal(both.arrays["top_included"], one.arrays["top_included"])
np.testing.assert_allclose(both.inclusion, one.inclusion, rtol=1e-11, atol=0)
np.testing.assert_array_equal(mpibvs.load("best.nc").arrays["top_included"], one.arrays["top_included"])
np.testing.assert_array_equal(mpibvs.load("chains-both.nc").inclusion, mpibvs.load("chains-one.nc").inclusion)
gap = abs(both.inclusion / one.inclusion - 1).max()
print(f"Three ranks on two hosts give the top list of one rank, and its inclusion probabilities to {gap:.0e}.")
PYTHON
echo "The second host sent $(ip netns exec second cat /sys/class/net/wire/statistics/tx_bytes) bytes over the link."
