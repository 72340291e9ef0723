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
# The drives are found in the background, and get their names in any order.
find_drive() {
    for try in $(seq 3000); do
        [ -b "/dev/$(ls "$2" 2>/dev/null)" ] && break
        sleep 0.02
    done
    ln -s "/dev/$(ls "$2")" "/dev/$1"
}
find_drive image /sys/bus/scsi/devices/0:0:0:0/block
find_drive journal /sys/bus/scsi/devices/0:0:1:0/block
until [ -b /dev/nvme0n1 ]; do sleep 0.02; done
while echo judge is ready && read -r drives; do
    rm -rf /tmp
    mkdir /tmp
    cd /tmp
    # Opening a drive makes the kernel notice its new medium.
    for drive in $drives; do
        true <"/dev/$drive"
    done
    probe serve /dev/nvme0n1 </dev/null
done
