# Makes first inputs for each fuzz target, in directories of their names under the current one.
set -e
mkdir -p archive tar container manifest device-table file-contexts recipe reader edit journal disk fat qcow2 vhdx index
cp "$(dirname "$0")"/../../templates/fixtures/*.toml recipe
out=$PWD
tree=$(mktemp -d -p .)
trap 'rm -rf "$out/$tree"' EXIT
cd "$tree"
mkdir d; echo data > d/f; ln d/f hard; ln -s d link; mkfifo fifo; touch "$(printf %0120d 0)"
for n in 1 2 3 4 5 6; do echo x | dd of=sparse bs=1 seek=${n}00000 status=none; done
setfattr -n user.a -v b d/f; setfacl -m u:7:r d/f; setfacl -d -m u:7:r d
small() { tar c -b 1 "$@" --exclude sparse .; }
small --format=gnu > "$out/tar/gnu"
small --format=pax --acls --pax-option=uid=5 > "$out/tar/pax"
bsdtar -c -b 1 --format=pax d > "$out/tar/bsd"
tar cS -b 1 --hole-detection=raw --format=gnu sparse > "$out/tar/sparse"
for v in 0.0 0.1 1.0; do tar cS -b 1 --hole-detection=raw --format=pax --sparse-version=$v sparse > "$out/tar/$v"; done
for format in newc crc odc bin; do find . ! -name sparse | cpio --quiet -o -H $format > "$out/archive/$format"; done
for pack in gzip zstd xz bzip2 lz4 'lz4 -l' 'lz4 -BD -BX' lzip 'xz -F lzma' lzop 'lzop -F' 'compress -f'; do
  $pack < "$out/archive/newc" | cat "$out/archive/odc" - > "$out/archive/${pack// /}"
done
touch .wh.hard d/.wh..wh..opq; mkdir .wh..wh.plnk; ln d/f .wh..wh.plnk/1.2
{
  tar c -b 1 .wh..wh.plnk d/f hard link; printf %s %%%%; tar c -b 1 .wh.hard d/.wh..wh..opq
  printf %s '%%%%{"os":"linux","architecture":"arm64","rootfs":{"diff_ids":["@0@","@1@"]}}'
  printf %s '%%%%{"config":{"digest":"@2@"},"layers":[{"digest":"@0@"},{"digest":"@1@"}]}'
  printf %s '%%%%{"manifests":[{"digest":"@3@","platform":{"os":"linux","variant":"v8"}}]}'
  printf %s '%%%%{"manifests":[{"digest":"@4@","annotations":{"org.opencontainers.image.ref.name":"a"}}]}'
} > "$out/container/layers"
cat > "$out/manifest/rules" <<'END'
[filesystem]
features = ["project", "inline_data", "casefold"]
size = "1M"
block_size = 1024
inodes = 64
blocks_per_group = 256
[[entry]]
path = "/bin/p*"
uid = "ada"
mode = "4755"
mtime = 2024-02-29T12:00:00.5+01:00
acl = "u:ada:rw-,g:staff:r"
capabilities = "cap_net_raw=ep"
xattrs = { "user.a" = { hex = "00" } }
[[entry]]
path = "/dev/f"
type = "file"
size = "70K"
allocation = "dense"
flags = ["nodump"]
[[entry]]
path = "/etc"
recursive = true
project = 1
casefold = true
END
cat > "$out/device-table/rules" <<'END'
/dev/tty c 666 0 staff 4 0 0 1 6
/dev/d d 755 ada 0 - - - - -
/usr r -1 1 1 - - - - -
/usr/bin/ping f 4755 0 0 - - - - -
|xattr cap_net_raw+ep
END
cat > "$out/file-contexts/rules" <<'END'
/.*  u:r:default_t:s0
/usr/s?bin(/.*)? -- u:r:bin_t:s0
/etc/passwd u:r:etc_t:s0
/dev/[^/]+\d* -c <<none>>
END
# Most images have no checksums, so that changes reach past them.
mkdir -p fs/wide; cp -a d link fifo sparse fs; ln -s "$(printf %080d 0)" fs/long; echo x > fs/tiny
setfattr -n user.b -v "$(printf %0300d 0)" fs/sparse
for n in $(seq 12); do ln fs/tiny "fs/wide/$(printf %0200d "$n")"; done
PATH=$PATH:/usr/sbin:/sbin
for features in ^extent,^64bit extent inline_data,ea_inode,casefold meta_bg,uninit_bg bigalloc metadata_csum,mmp; do
  image=$out/reader/$features
  rm -f "$image"
  mke2fs -q -t ext4 -b 1024 $([ $features = bigalloc ] && echo -C 2048) -N 32 -d fs -O "^has_journal,^resize_inode,^metadata_csum,$features" "$image" 256k > /dev/null
  [ $features = metadata_csum,mmp ] || e2fsck -fyD "$image" > /dev/null 2>&1 || [ $? = 1 ]
  truncate -s 96k "$image"
done
cp "$out"/reader/*[g-z]* "$out/edit"
for checksums in '' -c '-c -v 2' '-c -v 3'; do
  case $checksums in *-v*) features=metadata_csum ;; *) features=^metadata_csum ;; esac
  mke2fs -qF -t ext4 -b 1024 -J size=1 -O $features log 4M > /dev/null
  dd if=log of=head bs=1k skip=1 count=2 status=none
  printf '%s\n' "jo $checksums" 'jw -b 300,301 head' 'jw -r 301' 'jw -b 2 -c head' jc | debugfs -w log > /dev/null 2>&1
  debugfs -R 'dump <8> journal' log 2> /dev/null; head -c 12k journal > "$out/journal/log${checksums// /}"
done
n=0
for table in 'label: gpt\ntable-length: 4\n40,20\n128,300' 'label: dos\n8,8\n128,300' 'label: dos\n8,440,E\n10,4\n128,300'; do
  rm -f disk; truncate -s 256k disk; printf "$table\n" | sfdisk -q disk > /dev/null 2>&1
  head -c 16k disk > "$out/disk/table$((n += 1))"
done
img2simg disk "$out/disk/sparse" 1024
# mtools goes by the count of clusters, so it cannot fill a small FAT32.
mkdir -p files/d/sub; seq 300 > files/d/sub/f; echo x > 'files/a long name.txt'; echo y > files/lower.c
for width in 12 32; do
  rm -f volume; mkfs.fat -C -F $width -s 1 -r 16 -R 8 -n LABEL -a volume 200 > /dev/null 2>&1
  [ $width = 32 ] || { mcopy -s -i volume files/* ::; mdel -i volume ::lower.c; }
  head -c 16k volume > "$out/fat/$width"
done
mke2fs -qF -t ext2 -b 1024 -N 16 -d files small 64k > /dev/null
n=0
for options in cluster_size=512 cluster_size=512,compat=0.10 cluster_size=1k,compression_type=zstd cluster_size=16k,extended_l2=on; do
  qemu-img convert -c -O qcow2 -o $options small "$out/qcow2/$((n += 1))"
done
qemu-img convert -O qcow2 -o cluster_size=512 small "$out/qcow2/plain"
printf '\4\2\40' > "$out/vhdx/block"
xz -T2 -C none --block-size 16k < small > "$out/index/blocks"
cat "$out/index/blocks" "$out/index/blocks" > "$out/index/streams"
split -b 32k small half; zstd -q --no-check halfa?
word() { printf "$(printf '\\%o' $(($1 & 255)) $(($1 >> 8 & 255)) $(($1 >> 16 & 255)) $(($1 >> 24)))"; }
{ cat halfa?.zst; word 0x184D2A5E; word 25; for frame in halfa?.zst; do word $(wc -c < $frame); word 32768; done
  word 2; printf '\0'; word 0x8F92EAB1; } > "$out/index/frames"
