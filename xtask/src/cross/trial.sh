# Arguments: this machine's command, another host's, and "windows", "static" or "dynamic".
# Leaves tree/, and judged.img, which the other host's command has built from an archive of it.
set -euo pipefail
trap 'echo "the trial failed at: $BASH_COMMAND" >&2' ERR
native=$1 foreign="$EMULATOR $2" kind=$3

# Both commands must build the same bytes from these arguments.
same() {
    "$native" build -q --no-sync "$@" -o native.img
    $foreign build -q --no-sync "$@" -o foreign.img
    cmp native.img foreign.img || { echo "the images differ for: $*" >&2; exit 1; }
}

mkdir -p tree/{bin,etc,wide}
(
    cd tree
    cp "$(command -v bash)" bin/
    ln bin/bash bin/sh
    ln -s ../bin etc/link
    mkfifo etc/fifo
    for name in readme README aux 'a:b' 'c\d' é; do echo "$name" >"etc/$name"; done
    seq -f 'wide/entry number %g' 600 | xargs -d '\n' touch
    echo head >sparse && truncate -s 3M sparse && echo tail >>sparse
    chmod 4711 bin/bash
    setfattr -n user.note -v 0x00ff0d0a etc/readme
    setfacl -m u:70000:rw etc/README
)
tar -C tree --format=pax --xattrs --xattrs-include='*' --sparse -cf pax.tar .
$foreign build pax.tar -o judged.img --free 1G
test "$(du -m judged.img | cut -f1)" -lt 16

for profile in ext2 ext4 modern readonly; do same pax.tar --profile $profile; done
same pax.tar -b 1024 -O bigalloc,inline_data,casefold,quota,ea_inode
same pax.tar --format android-sparse
for packer in gzip bzip2 zstd xz 'xz --x86 --lzma2 --check=sha256' lzma lzip lz4 'lz4 -l' lzop compress; do
    $packer -c <pax.tar >packed
    same packed
done
for format in gnutar newc odc bin; do
    bsdtar -C tree --format $format --exclude fifo -cf archive .
    same archive
done

umoci init --layout layout
umoci new --image layout:v1
umoci raw add-layer --image layout:v1 pax.tar
skopeo copy -q oci:layout:v1 docker-archive:docker.tar:example:v1
same oci:layout:v1
same docker-archive:docker.tar

if [ "$kind" != windows ]; then same tree; fi
if [ "$kind" = static ]; then
    export PSEUDO_PREFIX=/usr PSEUDO_LOCALSTATEDIR=$PWD/pseudo
    for pretender in fakeroot pseudo; do
        if $pretender $foreign plan tree 2>said; then exit 1; fi
        grep -q "$pretender cannot reach a static program" said
        $pretender $foreign plan pax.tar >/dev/null
    done
    pseudo -S
fi
