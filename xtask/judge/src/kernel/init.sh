#!/bin/busybox sh
# The guest's first process. If it fails, the kernel panics and QEMU ends.
set -e
export PATH=/bin
busybox mkdir -p /dev /etc /mnt /proc /sys /tmp
busybox mount -t proc proc /proc
busybox --install -s /bin
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
ln -s /proc/mounts /etc/mtab
for module in /modules/*; do
    insmod "$module"
done
cd /tmp
probe serve /request
poweroff -f
