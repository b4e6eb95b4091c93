#!/usr/bin/env bash
# Runs a command as on a machine of its own, with Open vSwitch started: stock mn kills processes
# by name and deletes every bridge after an error. The first argument is a scratch folder, which
# the command sees as /tmp/work and starts in.
set -euo pipefail
if [ $$ -ne 1 ]; then
    exec unshare --net --mount --pid --fork --mount-proc --kill-child "$BASH" "$0" "$@"
fi
mount -t tmpfs tmpfs /run
mkdir -p /run/tmp/work /run/home /run/openvswitch
mount --bind "$1" /run/tmp/work
shift
# The checkout and its environment may lie under /tmp too.
while IFS= read -r kept; do
    case "$kept" in /tmp/*) mkdir -p "/run$kept" && mount --bind "$kept" "/run$kept" ;; esac
done <<<"${KEEP_VISIBLE:-}"
mount --rbind /run/tmp /tmp
cd /tmp/work
export HOME=/run/home OVS_RUNDIR=/run/openvswitch TMPDIR=/tmp
ip link set lo up
ovsdb-tool create /run/openvswitch/conf.db
quietly=(--pidfile --detach -vconsole:off -vsyslog:off)
ovsdb-server /run/openvswitch/conf.db --remote=punix:/run/openvswitch/db.sock "${quietly[@]}"
ovs-vsctl --no-wait init
ovs-vswitchd "${quietly[@]}"
"$@"
