//! Errors keep their causes and their remedies, however deeply they are wrapped.

use super::*;
use crate::Feature;
use std::error::Error as _;

fn on_line_3(cause: Error) -> Error {
    Error::Line { file: "m.toml".into(), line: 3, cause: cause.into() }
}

#[test]
fn remedies_are_found_through_lines_and_members() {
    let error =
        on_line_3(Error::Entry { path: "/a".into(), limit: Limit::LostFound }.inside("x.tar"));
    assert_eq!(error.problem(), "m.toml:3: x.tar: /a: e2fsck needs a directory of this name");
    assert_eq!(error.remedies(), [Remedy::other("rename it"), Remedy::Exclude]);
    let advice = "rename it, or add it to SourceOptions::exclude";
    assert_eq!(error.to_string(), format!("{}; {advice}", error.problem()));
}

#[test]
fn the_chain_of_sources_ends_at_what_the_system_said() {
    let cause = || io::Error::other("bad sector");
    let errors = [
        Error::read("f", cause()),
        Error::write("f", cause()),
        Error::Reader { offset: 0, cause: cause() },
        Error::ReadXattr { path: "f".into(), name: "user.a".into(), cause: cause() },
        ArchiveProblem::Unreadable(cause()).into(),
    ];
    for error in errors {
        let error = on_line_3(error.inside("x.tar"));
        let chain = Vec::from_iter(std::iter::successors(error.source(), |&link| link.source()));
        let [inside, innermost, system] = chain[..] else { panic!("{chain:?}") };
        assert!(matches!(inside.downcast_ref(), Some(Error::Inside { .. })));
        assert!(innermost.is::<Error>() && system.is::<io::Error>());
        assert!(error.to_string().contains("bad sector"), "{error}");
    }
}

#[test]
fn failed_writes_have_remedies_that_suit_their_cause() {
    let sectors = Error::write("disk", io::Error::other(SectorsTooLarge(4096)));
    assert_eq!(sectors.remedies(), [Remedy::SetTo(OptionName::BlockSize, 4096)]);
    let moves = |name: &str| {
        let error = Error::write(PathBuf::from("/var/tmp").join(name), io::ErrorKind::StorageFull);
        error.remedies().contains(&Remedy::MoveTemporaryFile)
    };
    assert!(moves(TEMPORARY_FILE) && !moves("image"));
}

#[test]
fn errors_that_hold_only_a_string_have_remedies() {
    for error in [
        OptionError::TOO_MANY_INODES,
        OptionError::TOO_MANY_RESERVED_GDT_BLOCKS,
        OptionError::NO_ROOM_FOR_INODE_TABLES,
    ] {
        assert_ne!(error.remedies(), [], "{error}");
    }
    let choice = ArchiveProblem::no_platform_chosen(vec!["linux/arm".into(), "linux/386".into()]);
    assert_eq!(choice.remedies(), [Remedy::ChoosePlatform]);
}

#[test]
fn every_setting_is_found_by_its_key_and_named_by_its_field() {
    let given = OptionName::ALL.iter().copied().map(Setting::Given);
    for setting in given.chain(Setting::PARTICULAR) {
        assert_eq!(Setting::from_key(setting.key()), Some(setting));
        let problem = OptionError::SettingNeeds(setting.key(), Feature::Quota).problem();
        let names_no_field = matches!(setting, Setting::ForFiles | Setting::Files);
        assert!(names_no_field || problem.contains("::"), "{problem}");
    }
}
