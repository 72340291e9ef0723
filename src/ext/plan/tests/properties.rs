//! What holds for any tree, options and size.

use super::support::*;
use crate::ext::format::units::Cluster;
use crate::ext::plan::geometry::choose_geometry;
use crate::ext::plan::policy::first_fit::Space;
use crate::ext::plan::policy::spare::InodeCount;
use crate::ext::plan::policy::xattr_packing;
use crate::ext::plan::stages::checked_settings;
use crate::plan;
use crate::{Error, Size};
use proptest::collection::vec;
use proptest::prelude::*;

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn every_layout_is_sound(
        tree in any_tree(),
        words in any_words(),
        size in prop::sample::select(&["min", "auto", "300000001"][..]),
    ) {
        assert_sound(&plan(&tree, &options(&format!("{words} size={size}"))).unwrap());
    }

    #[test]
    fn the_least_size_works_and_the_sizes_just_below_it_do_not(
        tree in any_tree(),
        words in any_words(),
    ) {
        let mut options = options(&format!("{words} size=min"));
        let least = plan(&tree, &options).unwrap().summary.size_bytes;
        options.size = Size::Exact(least);
        prop_assert!(plan(&tree, &options).is_ok());
        options.size = Size::Exact(least - 1);
        let refusal = plan(&tree, &options);
        let names_least = matches!(refusal, Err(Error::TooSmall { needed, .. }) if needed == least);
        prop_assert!(names_least, "{least}: {refusal:?}");
    }

    #[test]
    fn a_geometry_has_its_inodes_and_drops_less_than_a_group(
        words in any_words(),
        room in 20_000u64..3_000_000,
        least in 12u64..5000,
        extra in 0u64..100_000,
    ) {
        let settings = checked_settings(&options(&words), None).unwrap();
        let count = InodeCount { least, wanted: least + extra };
        let geometry = choose_geometry(&settings, room, count).unwrap();
        prop_assert!(geometry.blocks <= room && room - geometry.blocks < geometry.blocks_per_group);
        prop_assert!(u64::from(geometry.inodes()) >= least);
        prop_assert_eq!(geometry.blocks % geometry.cluster_blocks, 0);
        prop_assert_eq!(geometry.inodes_per_group % geometry.inodes_per_block().max(8), 0);
        prop_assert!(geometry.inodes_per_group <= geometry.block_size.bits());
        for group in geometry.groups() {
            prop_assert!(geometry.head(group).end() <= geometry.blocks_of(group).end);
        }
    }

    /// The model scans a plain list for the first gap that is long enough, or else the longest.
    #[test]
    fn first_fit_agrees_with_a_linear_search(
        lens in vec(0u64..30, 1..20),
        requests in vec(1u64..40, 0..30),
    ) {
        let gap = |(n, len): (u64, &u64)| Cluster(100 * n)..Cluster(100 * n + len);
        let mut model: Vec<_> = (0..).zip(&lens).map(gap).collect();
        let mut space = Space::new(model.clone(), None);
        for mut count in requests {
            let (mut found, mut expected) = (Vec::new(), Vec::new());
            let free: u64 = model.iter().map(|gap| gap.end - gap.start).sum();
            prop_assert_eq!(space.free(), free);
            prop_assert_eq!(space.take(count, &mut found).is_some(), count <= free);
            while (1..=free).contains(&count) {
                let len = count.min(model.iter().map(|gap| gap.end - gap.start).max().unwrap());
                let gap = model.iter_mut().find(|gap| gap.end - gap.start >= len).unwrap();
                expected.push(gap.start..gap.start + len);
                (gap.start, count) = (gap.start + len, count - len);
            }
            prop_assert_eq!(found, expected);
        }
    }

    #[test]
    fn xattrs_are_packed_whenever_some_split_fits(
        sizes in vec(16usize..90, 0..9),
        inode_room in 0usize..150,
        slack in 0usize..12,
    ) {
        let total: usize = sizes.iter().sum();
        let block_room = (total + slack).saturating_sub(inode_room);
        let fits = |is_inside: &dyn Fn(usize) -> bool| {
            let inside: usize = (0..sizes.len()).filter(|&n| is_inside(n)).map(|n| sizes[n]).sum();
            inside <= inode_room && total - inside <= block_room
        };
        match xattr_packing::choose(&sizes, inode_room, block_room) {
            Some(chosen) => prop_assert!(fits(&|n| chosen[n])),
            None => prop_assert!(!(0..1 << sizes.len()).any(|set| fits(&|n| set >> n & 1 == 1))),
        }
    }
}
