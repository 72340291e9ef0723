//! One layer as a source.

use crate::support::*;

const LOWER: &str = "directory('.'); directory('d'); file('d/old', ''); directory('e'); file('e/gone', '')
    file('e/kept', '1', {'SCHILY.xattr.user.a': '1'}); directory('etc'); file('etc/safe', ''); symlink('link', 'etc')
    symlink('lib', 'etc'); file('same', '1', {'SCHILY.xattr.user.a': '1'}); file('first', 'old')";
const UPPER: &str = "file('d/new', ''); file('d/.wh..wh..opq', ''); file('e/.wh.gone', ''); file('same', '2')
    directory('link'); file('link/.wh..wh..opq', ''); file('lib/through', ''); link('hard', 'e/kept'); link('harder', 'hard')
    link('second', 'first'); file('first', 'new')";

#[test]
fn a_layer_by_itself_does_what_it_does_in_an_image() {
    let lab = Lab::new();
    write_tar(&lab, "lower.tar", LOWER);
    write_tar(&lab, "upper.tar", UPPER);
    lab.sh("umoci init --layout image; umoci new --image image:v1; gzip -k upper.tar
        for layer in lower upper; do umoci raw add-layer --image image:v1 $layer.tar; done
        umoci raw unpack --rootless --image image:v1 out
        ext4img build oci:image -o whole.img; ext4img build lower.tar -o lower.img
        for sources in 'lower.tar layer:upper.tar' 'layer:lower.tar layer:upper.tar.gz' 'lower.img layer:-'; do
            ext4img build $sources -o a.img --strict <upper.tar; cmp a.img whole.img
        done
        ext4img edit lower.img layer:upper.tar --strict -o edited.img; e2fsck -fn edited.img
        ext4img verify edited.img oci:image; ext4img diff edited.img out --ignore mtime,owner")
        .ok();
}

#[test]
fn filters_apply_to_the_layer_and_not_to_the_image_below() {
    let lab = Lab::new();
    write_tar(&lab, "lower.tar", LOWER);
    write_tar(&lab, "upper.tar", UPPER);
    let shown = lab.sh("ext4img build lower.tar -o a.img
        ext4img edit a.img layer:upper.tar --exclude /e --exclude old --exclude same --owner 5:5
        for path in d/old e/gone d/new hard; do debugfs -R \"stat $path\" a.img | grep -o 'User: *[0-9]*'; done | xargs
        debugfs -R 'cat same' a.img");
    assert_eq!(shown.ok().stdout, "User: 0 User: 0 User: 5 User: 0\n1");
}

#[test]
fn a_plain_archive_with_whiteouts_earns_a_warning() {
    let lab = Lab::new();
    write_tar(&lab, "a.tar", "file('srv/.wh.old.txt', '')");
    write_tar(&lab, "b.tar", "link('a', 'missing')");
    lab.ext4img("plan a.tar --strict").fails(1, &["a.tar: /srv/.wh.old.txt", "layer:"]);
    assert_eq!(lab.ext4img("plan a.tar --json").json()["warnings"][0]["kind"], "whiteout");
    lab.sh("ext4img build a.tar -o a.img; ext4img plan a.img --strict; cp a.tar layer:c; ext4img ls layer:c /srv | grep wh").ok();
    lab.ext4img("plan layer:b.tar").fails(1, &["b.tar", "missing"]);
    lab.ext4img("plan layer:a.img").fails(1, &["a.img", "disk image as a layer"]);
}
