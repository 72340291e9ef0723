# Makes the inputs that the guide's commands name. BUSYBOX is the path of a static BusyBox.
mkdir -p rootfs/{etc,usr/bin,usr/share/doc/bash,usr/local/bin,home/debian} extras/etc esp/EFI/BOOT output/host/sbin
echo debian:x:1000:1000::/home/debian:/bin/sh > rootfs/etc/passwd
echo debian:x:1000: > rootfs/etc/group
echo old | tee rootfs/etc/{hostname,os-release} extras/etc/motd > rootfs/usr/share/doc/bash/README
seq 600000 > rootfs/usr/bin/large
ln rootfs/usr/bin/large rootfs/usr/bin/linked
echo ssh-ed25519 key > key.pub
seq 99999 > app
chmod 755 app
echo loader > esp/EFI/BOOT/BOOTX64.EFI
tar -C rootfs --owner 0 --group 0 --zstd -cf debian.tar.zst .

mkdir -p layer/bin
cp "$BUSYBOX" layer/bin
ln layer/bin/busybox layer/bin/sh
ln layer/bin/busybox layer/bin/mount
tar -C layer --owner 0 --group 0 -cf layer.tar bin
umoci init --layout images
umoci new --image images:v1
umoci raw add-layer --image images:v1 layer.tar
skopeo copy -q oci:images:v1 docker-archive:image.tar:busybox:1.37

truncate -s 80M debian.raw
mkfs.vfat -n bootfs --offset 2048 debian.raw 33792
fakeroot mke2fs -q -t ext4 -L rootfs -d rootfs -E offset=$((34 << 20)) debian.raw 40M
cp debian.raw raspios.img
printf 'label: gpt\n1M,33M,U\n34M,40M,L\n' | sfdisk -q --wipe never debian.raw
printf 'label: dos\n1M,33M,e\n34M,40M,L\n' | sfdisk -q --wipe never raspios.img
qemu-img convert -c -O qcow2 debian.raw debian.qcow2
xz -0 -T2 raspios.img
echo secret > token
chmod -R a+rwX output images
chmod a+r image.tar
