//! What needs no outside judge: the arithmetic of sizes, and reads of any range.

use super::*;
use crate::block::{BlockDevice, BlockDeviceExt, SpanKind, batches};
use crate::util::is_zero;
use crate::{Content, Error, Free, Node, Percent, Size};
use proptest::prelude::*;

const WIDTHS: [Option<Width>; 4] =
    [None, Some(Width::Fat12), Some(Width::Fat16), Some(Width::Fat32)];

fn tree_of(lens: &[u64]) -> Tree {
    let mut tree = Tree::new();
    for (n, &len) in lens.iter().enumerate() {
        let end = len.checked_sub(1).map(|last| (last, Content::from("x")));
        let node = Node::file(Content::sparse(len, end).unwrap());
        tree.insert(format!("{}/a long name {n}", ["", "/d", "/d/e"][n % 3]), node).unwrap();
    }
    tree
}

fn settings() -> impl Strategy<Value = Settings> {
    let free = prop_oneof![
        Just(None),
        (0..1u64 << 26).prop_map(|bytes| Some(Free::Bytes(bytes))),
        (0..90u8).prop_map(|percent| Some(Free::Share(Percent::new(percent)))),
    ];
    let choices = (0..4usize, any::<bool>(), any::<bool>(), proptest::option::of(0..5u32), free);
    choices.prop_map(|(width, prefers_fat32, is_4k, cluster_shift, free)| {
        let sector_size = if is_4k { 4096 } else { 512 };
        let cluster_size = cluster_shift.map(|shift| sector_size << shift);
        let (width, usual) = (WIDTHS[width], Settings::default());
        Settings { width, prefers_fat32, sector_size, cluster_size, free, ..usual }
    })
}

/// Numbers below `2^bits`, as many of each magnitude.
fn magnitudes(bits: u32) -> impl Strategy<Value = u64> {
    (1..=bits).prop_flat_map(|bits| 0..1u64 << bits)
}

/// Plans a volume, and checks it by what its boot sector tells a reader.
fn planned(tree: &Tree, settings: &Settings, size: Size) -> Result<FatSummary> {
    let layout = plan(tree, &Settings { size, ..settings.clone() })?;
    let (summary, geometry) = (layout.summary(), layout.geometry);
    assert_eq!(Geometry::of_boot_sector(&layout.device(0).head(512)), Some(geometry));
    let clusters = geometry.clusters();
    assert_eq!(
        [Width::of(clusters.saturating_sub(16)), Width::of(clusters + 16)],
        [geometry.width; 2]
    );
    let fat = geometry.fat(0);
    assert!(geometry.width.table_len(u64::from(clusters) + 2) <= fat.end - fat.start);
    assert!(geometry.data_start().is_multiple_of(geometry.cluster_size()));
    assert!(summary.size_bytes - geometry.size() < settings.sector_size.into());
    let wanted = match settings.free {
        None => 0,
        Some(Free::Bytes(bytes)) => bytes,
        Some(Free::Share(share)) => share.of(u64::from(clusters) * geometry.cluster_size()),
    };
    assert!(summary.available_bytes >= wanted);
    Ok(summary.clone())
}

fn config() -> ProptestConfig {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    ProptestConfig { rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn the_size_in_an_error_is_the_next_that_works(
        lens in proptest::collection::vec(magnitudes(28), 0..5),
        settings in settings(),
        size in magnitudes(42),
    ) {
        let tree = tree_of(&lens);
        let exact = |size| planned(&tree, &settings, Size::Exact(size));
        match exact(size) {
            Ok(summary) => assert_eq!(summary.size_bytes, size),
            Err(Error::TooSmall { needed, .. }) => {
                assert!(needed > size && exact(needed).is_ok());
                assert!(exact(needed - 1).is_err() && exact(size.midpoint(needed)).is_err());
            }
            Err(error) => assert!(error.problem().contains("at most"), "{error}"),
        }
        if let Ok(least) = planned(&tree, &settings, Size::Min) {
            assert_eq!(exact(least.size_bytes).unwrap(), least);
            let is_esp = settings.prefers_fat32 && settings.width.is_none();
            assert!(!is_esp || least.bits == 32);
            assert!(exact(least.size_bytes - 1).ok().is_none_or(|less| is_esp && less.bits < 32));
        }
    }
}

#[test]
fn no_size_falls_between_two_widths() {
    let tree = Tree::new();
    for sector_size in [512, 4096] {
        for (sectors, widths) in [(4000..4300, [12, 16]), (65_400..67_200, [16, 32])] {
            let settings =
                Settings { sector_size, cluster_size: Some(sector_size), ..Settings::default() };
            let size = |sectors: u64| Size::Exact(sectors * u64::from(sector_size));
            let mut found: Vec<_> =
                sectors.map(|n| planned(&tree, &settings, size(n)).unwrap().bits).collect();
            found.dedup();
            assert_eq!(found, widths);
        }
    }
}

#[test]
fn any_range_reads_as_that_part_of_the_whole() {
    let tree = tree_of(&Vec::from_iter((0..60).map(|n| n * n * n)));
    for width in WIDTHS.into_iter().flatten() {
        let settings = Settings { width: Some(width), label: "L".into(), ..Settings::default() };
        let layout = plan(&tree, &settings).unwrap();
        let device = layout.device(0);
        let whole = batches::to_vec(&device).unwrap();
        for span in device.spans_from(0).filter(|span| span.kind != SpanKind::Data) {
            assert!(is_zero(&whole[fit(span.range.start)..fit(span.range.end)]));
        }
        // A prime length cuts the entries of the FATs and the directories at every byte.
        for (n, expected) in whole.chunks(61).enumerate().take(12_000) {
            let mut part = vec![0xAA; expected.len()];
            device.read_at(n as u64 * 61, &mut part).unwrap();
            assert_eq!(part, expected, "{width:?} at {}", n * 61);
        }
    }
}
