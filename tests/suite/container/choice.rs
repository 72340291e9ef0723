//! Which image a name or a platform picks, among other images and things that are none.

use super::SKOPEO;
use crate::support::*;

/// Writes the OCI layout `image`, whose entries a Python expression lists. Each image has the one
/// file `/which`.
fn write_layout(lab: &Lab, entries: &str) {
    const PRELUDE: &str = "import hashlib, io, json, os, subprocess, tarfile
os.makedirs('image/blobs/sha256', exist_ok=True)
OCI = 'application/vnd.oci.image.'
def digest(data): return 'sha256:' + hashlib.sha256(data).hexdigest()
def blob(kind, data):
    data = data if isinstance(data, bytes) else json.dumps(data).encode()
    open('image/blobs/' + digest(data).replace(':', '/'), 'wb').write(data)
    return dict(mediaType=kind, digest=digest(data), size=len(data))
def manifest(config, layers, **more):
    kind = OCI + 'manifest.v1+json'
    return blob(kind, dict(schemaVersion=2, mediaType=kind, config=config, layers=layers, **more))
def config(ids, os='linux'):
    return blob(OCI + 'config.v1+json', dict(os=os, architecture='amd64', rootfs=dict(type='layers', diff_ids=ids)))
def image(which, pack='cat', extra=[]):
    data, info = io.BytesIO(), tarfile.TarInfo('which'); info.size = len(which)
    with tarfile.open(fileobj=data, mode='w') as t: t.addfile(info, io.BytesIO(which.encode()))
    packed = subprocess.check_output(pack, shell=True, input=data.getvalue())
    return manifest(config([digest(data.getvalue())] * 2), [blob(OCI + 'layer.v1.tar', packed)] * 2 + extra)
def index(*entries):
    kind = OCI + 'index.v1+json'
    return blob(kind, dict(schemaVersion=2, mediaType=kind, manifests=entries))
def on(platform, entry): return dict(entry, platform=dict(zip(['os', 'architecture', 'variant'], ['linux'] + platform.split('/'))))
def tag(name, entry): return dict(entry, annotations={'org.opencontainers.image.ref.name': name})
payload = blob('application/vnd.dev.cosign.simplesigning.v1+json', {})
signature = manifest(config([payload['digest']], os=''), [payload])
sbom = manifest(blob('application/vnd.oci.empty.v1+json', {}), [blob('text/spdx', b'x')], artifactType='text/spdx')
chart = manifest(blob('application/vnd.cncf.helm.config.v1+json', {}), [blob(OCI + 'layer.v1.tar', b'x')])
xml = blob('application/xml', b'<a/>')
blake = dict(mediaType=OCI + 'manifest.v1+json', digest='blake3:' + 'a' * 64, size=1)
json.dump(dict(imageLayoutVersion='1.0.0'), open('image/oci-layout', 'w'))";
    let last = format!(
        "json.dump(dict(schemaVersion=2, manifests=[{entries}]), open('image/index.json', 'w'))"
    );
    lab.write("layout.py", format!("{PRELUDE}\n{last}"));
    lab.sh("python3 layout.py").ok();
}

/// The content of `/which` in the image that `source` picks without a warning, if it picks one.
fn ours(lab: &Lab, source: &str) -> Option<String> {
    let built = lab.ext4img(&format!("build {source} -o out.img --strict --no-sync"));
    assert!(matches!(built.status, Some(0 | 1)), "{}", built.stderr);
    (built.status == Some(0)).then(|| debugfs(&lab.path("out.img"), "cat /which").trim().into())
}

fn skopeos(lab: &Lab, source: &str) -> Option<String> {
    let copied = lab.sh(&format!("rm -rf copy; {SKOPEO} {source} dir:copy"));
    let extract = "for blob in copy/*; do tar xOf $blob which 2> /dev/null && break; done";
    (copied.status == Some(0)).then(|| lab.sh(extract).ok().stdout)
}

#[test]
fn names_compare_as_skopeo_compares_them() {
    let lab = Lab::new();
    write_layout(&lab, "*[tag(n, image(n)) for n in 'abcd']");
    lab.write("save.py", "import json
load = lambda digest: json.load(open('image/blobs/' + digest.replace(':', '/')))
path = lambda entry: 'blobs/' + entry['digest'].replace(':', '/')
names = [['other/web:1', 'localhost/app:latest'], ['db:7', 'host:5000/web:1'], ['docker.io/library/web:1'], ['web:1']]
images = [load(entry['digest']) for entry in json.load(open('image/index.json'))['manifests']]
saved = [dict(Config=path(m['config']), RepoTags=n, Layers=[path(l) for l in m['layers']]) for m, n in zip(images, names)]
for count in 2, 4:
    json.dump(saved[:count], open('image/manifest.json', 'w'))
    __import__('subprocess').check_call(f'tar cf {count}.tar -C image blobs manifest.json', shell=True)");
    lab.sh("python3 save.py").ok();
    for (source, expected) in [
        ("2.tar:web:1", None),
        ("2.tar:app", None),
        ("2.tar:db", None),
        ("2.tar:localhost/app", Some("a")),
        ("2.tar:docker.io/other/web:1", Some("a")),
        ("2.tar:index.docker.io/library/db:7", Some("b")),
        ("2.tar:host:5000/web:1", Some("b")),
        ("4.tar:web:1", Some("c")),
        ("4.tar:@3", Some("d")),
    ] {
        let source = format!("docker-archive:{source}");
        assert_eq!(skopeos(&lab, &source).as_deref(), expected, "{source}");
        assert_eq!(ours(&lab, &source).as_deref(), expected, "{source}");
    }
    // A tag alone will do if only one image has it.
    assert_eq!(ours(&lab, "docker-archive:2.tar:7").as_deref(), Some("b"));
    assert_eq!(ours(&lab, "docker-archive:2.tar:1"), None);
    write_layout(&lab, "tag('other/web:1', image('a')), tag('docker.io/library/db:7', image('b'))");
    assert_eq!(ours(&lab, "oci:image:web:1"), None);
    assert_eq!(ours(&lab, "oci:image:db:7").as_deref(), Some("b"));
}

#[test]
fn platforms_match_as_skopeo_matches_them() {
    let lab = Lab::new();
    for (offered, wanted, expected) in [
        ("arm64 amd64 amd64", "amd64", Some("1")),
        ("amd64 arm", "arm/v7", Some("1")),
        ("arm arm/v7", "arm/v7", Some("1")),
        ("arm/v5 arm/v6 arm/v8", "arm/v7", Some("1")),
        ("arm/v6 arm/v7", "arm", Some("1")),
        ("amd64 arm/v7", "arm/v6", None),
        ("amd64/v3 amd64", "amd64", Some("1")),
        ("amd64/v3 amd64", "amd64/v2", Some("1")),
        ("arm/v8 arm64/v8", "arm64", Some("1")),
    ] {
        let images = format!("*[on(p, image(str(n))) for n, p in enumerate('{offered}'.split())]");
        write_layout(&lab, &format!("tag('t', index({images}))"));
        let (arch, variant) = wanted.split_once('/').unwrap_or((wanted, ""));
        let overrides = format!("--override-arch {arch} --override-variant='{variant}'");
        assert_eq!(
            skopeos(&lab, &format!("{overrides} oci:image:t")).as_deref(),
            expected,
            "{offered}"
        );
        let source = format!("oci:image --platform linux/{wanted}");
        assert_eq!(ours(&lab, &source).as_deref(), expected, "{offered}");
    }
    lab.ext4img(r"plan oci:image --platform $'linux/\e[2J'").fails(1, &[r"linux/\u{1b}[2J"]);
}

#[test]
fn the_image_is_found_among_other_things() {
    let lab = Lab::new();
    let amd64 = " --platform linux/amd64";
    for (entries, choice) in [
        ("tag('sha256-0.sig', signature), tag('v1', image('yes'))", ""),
        ("sbom, xml, blake, chart, signature, image('yes')", ""),
        ("tag('v1', sbom), tag('v1', image('yes')), blake", ":v1"),
        ("index(on('amd64', sbom), on('amd64', xml), on('amd64', image('yes')))", amd64),
        (
            "on('amd64', index(on('arm64', image('no')), image('yes'))), on('amd64', image('no'))",
            amd64,
        ),
        ("on('amd64', image('yes')), on('amd64', image('no'))", amd64),
        ("index(on('amd64', image('yes')), on('amd64', image('no')))", ""),
        ("index(on('386', image('yes')), on('amd64', image('yes')))", amd64),
        ("image('yes', 'lz4')", ""),
        ("image('yes', 'lzop')", ""),
        // Two layers that each need the whole of the limit on windows.
        ("image('yes', 'zstd --long=30')", " --threads 2"),
    ] {
        write_layout(&lab, entries);
        assert_eq!(ours(&lab, &format!("oci:image{choice}")).as_deref(), Some("yes"), "{entries}");
    }
    for (entries, choice, part) in [
        (
            "tag('doc', sbom), tag('v1', image('a'))",
            ":doc",
            "no container image that can be read, only text/spdx",
        ),
        ("blake", "", "a blake3 digest"),
        ("image('a'), image('b')", "", "choose one image"),
        ("image('a', extra=[xml])", " --strict", "layer of the unknown type `application/xml`"),
        ("image('a', 'gzip; echo more')", " --strict", "the bytes after the end"),
    ] {
        write_layout(&lab, entries);
        lab.ext4img(&format!("plan oci:image{choice}")).fails(1, &[part]);
    }
}
