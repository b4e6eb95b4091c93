#!/bin/busybox sh
# The first process of the guest that scripts/stock-kernel boots.
/bin/busybox --install -s /bin
set -e
while read -r module; do insmod "/modules/$module" 2>/dev/null || true; done </modules/order

options=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o "ro,cache=loose,$options" host /host
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t cgroup2 cgroup2 /host/sys/fs/cgroup
mount -t devtmpfs devtmpfs /host/dev
mkdir /host/dev/pts /host/dev/shm
mount -t devpts devpts /host/dev/pts
ln -s /proc/self/fd /host/dev/fd
mount -t tmpfs tmpfs /host/run
mount -t tmpfs tmpfs /host/var/cache
mkdir /host/run/out /host/run/home /host/run/tmp
mount -t 9p -o "$options" out /host/run/out
while read -r kept; do # the checkout and its environment may lie under /tmp
    case "$kept" in /tmp/*) mkdir -p "/host/run$kept" && mount --bind "/host$kept" "/host/run$kept" ;; esac
done </kept
mount --rbind /host/run/tmp /host/tmp
ip link set lo up

exec switch_root /host /usr/bin/env -i CI=true HOME=/run/home LANG=C.UTF-8 RPWA_TEST_DILATION=30 \
    HYPOTHESIS_STORAGE_DIRECTORY=/run/home PATH=/usr/sbin:/usr/bin:/sbin:/bin /bin/bash -c \
    'bash /run/out/job; echo $? >/run/out/status; sync; busybox poweroff -f'
