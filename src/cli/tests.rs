//! The library, the command and the mke2fs front end each word every remedy for their own users.

use super::args::Cli;
use super::mke2fs::USAGE;
use super::mke2fs::messages::Mke2fsWords;
use super::warnings::CommandWords;
use crate::OptionName::{
    self, BlockSize, BlocksPerGroup, CasefoldStrict, GrowTo, InodeSize, Owner,
};
use crate::Remedy::{self, *};
use crate::diag::error::{Lift, alternatives};
use crate::{Feature, Options, SourceOptions, WriteOptions};
use clap::CommandFactory;

/// What the library, the command and mke2fs must each name. It is empty where mke2fs has no way.
fn expected(remedy: &Remedy) -> [&'static str; 3] {
    match remedy {
        EnableFeature(_) => ["add quota to Options::features", "-O quota", "-O quota"],
        DisableFeature(_) => ["remove quota from Options::features", "-O ^quota", "-O ^quota"],
        UseMetaBg => ["Options::features", "-O meta_bg,^resize_inode", "-O meta_bg,^resize_inode"],
        DropJournal(_) => ["Options::features", "-O ^has_journal", "-O ^has_journal"],
        Increase(_) => ["larger Options::blocks_per_group", "larger -g", "larger -g"],
        Decrease(_) => ["smaller Options::grow_to", "smaller --grow-to", ""],
        SetTo(..) => ["Options::inode_size to 256", "-I 256", "-I 256"],
        SetAtLeast(..) => ["Options::block_size to 2048", "-b 2048", "-b 2048"],
        Unset(_) => ["Options::casefold_strict", "--casefold-strict", "-E encoding_flags=strict"],
        SetOutsideManifest(_) => ["SourceOptions::owner", "--owner", ""],
        Resize(_) => ["Size::Exact(8192)", "--size 8192", "a larger size"],
        AskForFreeSpace => ["Options::free", "--free", ""],
        MoreInodes(_) => ["Inodes::Count(99)", "-N 99", "a larger -N"],
        ClampTimes => ["Options::source_date_epoch", "SOURCE_DATE_EPOCH", "SOURCE_DATE_EPOCH"],
        SetTimeInManifest => ["Attributes::mtime", "--manifest", ""],
        ChangeInManifest => ["Tree", "--manifest", ""],
        Exclude => ["SourceOptions::exclude", "--exclude", "remove it from the source"],
        DropXattr(_) => {
            ["SourceOptions::drop_xattrs", "--drop-xattr 'user.a b'", "-E no_copy_xattrs"]
        }
        ChoosePlatform => ["SourceOptions::platform", "--platform", ""],
        MoveTemporaryFile => ["SourceOptions::spool_folder", "TMPDIR", "TMPDIR"],
        Overwrite => ["WriteOptions::overwrite", "--force", "-F"],
        PlaceJournal => ["WriteOptions::journal", "--external-journal", ""],
        ChoosePartition => ["Location::Partition", "--partition", ""],
        NameBackingFile => ["OpenOptions::backing", "--backing", ""],
        WriteOverlay => ["WriteOptions::overlay", "--overlay", ""],
        DropExtras => ["WriteOptions::overwrite", "--force", ""],
        ChooseSourcePartition => ["Source::Image", "disk:FILE:N", ""],
        ExtractOver => ["ExtractOptions::overwrite", "--force", ""],
        FillPartition => ["Destination::Within", "--partition", ""],
        Compress => ["WriteOptions::compress", "--compress", ""],
        StartAt(_) => ["Location::Offset with 512 or 4096", "--offset 512 or 4096", ""],
        Other(_) => ["rename it"; 3],
    }
}

/// One of each variant. A new variant needs an arm in [`expected`], and a sample here.
fn samples() -> [Remedy; 32] {
    [
        EnableFeature(Feature::Quota),
        DisableFeature(Feature::Quota),
        UseMetaBg,
        DropJournal(4096),
        Increase(BlocksPerGroup),
        Decrease(GrowTo),
        SetTo(InodeSize, 256),
        SetAtLeast(BlockSize, 2048),
        Unset(CasefoldStrict),
        SetOutsideManifest(Owner),
        Resize(8192),
        AskForFreeSpace,
        MoreInodes(99),
        ClampTimes,
        SetTimeInManifest,
        ChangeInManifest,
        Exclude,
        DropXattr("user.a b".into()),
        ChoosePlatform,
        MoveTemporaryFile,
        Overwrite,
        PlaceJournal,
        ChoosePartition,
        ChooseSourcePartition,
        NameBackingFile,
        WriteOverlay,
        DropExtras,
        ExtractOver,
        FillPartition,
        StartAt(vec![512, 4096]),
        Compress,
        Remedy::other("rename it"),
    ]
}

fn wordings(remedy: &Remedy) -> [String; 3] {
    let alone = std::slice::from_ref(remedy);
    [remedy.to_string(), alternatives(alone, &CommandWords), alternatives(alone, &Mke2fsWords)]
}

fn flags_in(text: &str) -> impl Iterator<Item = &str> {
    text.split([' ', ',']).filter(|word| word.starts_with('-'))
}

#[test]
fn each_front_end_names_its_own_way_to_apply_a_remedy() {
    for remedy in samples() {
        for (text, part) in wordings(&remedy).iter().zip(expected(&remedy)) {
            assert!(
                text.contains(part) && text.is_empty() == part.is_empty(),
                "{remedy:?}: {text}"
            );
        }
    }
}

#[test]
fn no_front_end_names_a_flag_that_it_lacks() {
    let command = Cli::command();
    let arguments = || {
        ["build", "edit"]
            .into_iter()
            .flat_map(|it| command.find_subcommand(it).unwrap().get_arguments())
    };
    let long = arguments().filter_map(|arg| Some(format!("--{}", arg.get_long()?)));
    let short = arguments().filter_map(|arg| Some(format!("-{}", arg.get_short()?)));
    let known: Vec<_> = long.chain(short).collect();
    for remedy in samples() {
        let [library, command, mke2fs] = wordings(&remedy);
        assert_eq!(flags_in(&library).next(), None, "{library}");
        assert!(flags_in(&command).all(|flag| known.contains(&flag.into())), "{command}");
        assert!(flags_in(&mke2fs).all(|flag| USAGE.contains(&format!("[{flag}"))), "{mke2fs}");
        assert!(!command.contains("::") && !mke2fs.contains("::"), "{command}; {mke2fs}");
    }
}

#[test]
fn alternatives_share_their_opening_words() {
    for (lift, command, mke2fs) in [
        (Lift::LargerGroups, "use a larger -b, -g or -C", "use a larger -b, -g or -C"),
        (
            Lift::GrowWith64Bit,
            "use -O 64bit, or a larger -b, or a smaller --grow-to",
            "use -O 64bit, or a larger -b",
        ),
    ] {
        assert_eq!(alternatives(lift.remedies(), &CommandWords), command);
        assert_eq!(alternatives(lift.remedies(), &Mke2fsWords), mke2fs);
    }
}

#[test]
fn the_fields_that_the_library_names_exist() {
    let structs = [
        ("Options::", format!("{:?}", Options::default())),
        ("SourceOptions::", format!("{:?}", SourceOptions::default())),
        ("WriteOptions::", format!("{:?}", WriteOptions::default())),
    ];
    let remedies = samples().into_iter().chain(OptionName::ALL.iter().copied().map(Unset));
    let text = remedies.map(|remedy| format!("{remedy} ")).collect::<String>();
    for (prefix, debug) in structs {
        let fields: Vec<_> =
            text.split([' ', ',']).filter_map(|word| word.strip_prefix(prefix)).collect();
        assert!(fields.len() > 3, "{prefix}");
        for field in fields {
            assert!(debug.contains(&format!(" {field}: ")), "{prefix}{field}");
        }
    }
}
