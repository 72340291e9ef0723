//! Writes a container image's configuration into its tree, for the init of a virtual machine.

use crate::source::accounts::{Account, Accounts};
use crate::util::{Json, object};
use crate::{Error, Node, OptionError, OptionName, PathProblem, Result, Tree};

/// Puts the file at `path`. It belongs to root, has mode 644 and is dated 1970.
pub(super) fn write(tree: &mut Tree, path: &[u8]) -> Result<()> {
    let Some(mut json) = tree.container().map(|image| image.runtime_json()) else {
        let reason = "no source is a container image, so there is no configuration to write";
        return Err(OptionError::unsuitable(OptionName::ContainerConfig, reason).into());
    };
    if path.ends_with(b"/") || tree.directory_at(path).is_some() {
        return Err(PathProblem::NamesDirectory.at(path));
    }
    let user = user_json(json.get("config").get("User").as_str().unwrap_or_default(), tree);
    json.set("user", user.map_err(|error: Error| error.inside("the container's User"))?);
    tree.insert(path, Node::file(format!("{json:#}\n")))
}

/// Resolves `USER[:GROUP]` as the OCI image specification says: with a group, the process is in no
/// further ones.
fn user_json(text: &str, tree: &Tree) -> Result<Json> {
    let (user, group) = text.split_once(':').unwrap_or((text, ""));
    let mut accounts = Accounts::default();
    let mut login = accounts.login(if user.is_empty() { "0" } else { user }, tree)?;
    if !group.is_empty() {
        (login.gid, login.groups) = (accounts.id(Account::Group, group, tree)?, Vec::new());
    }
    Ok(object! {
        "name": login.name,
        "uid": login.uid,
        "gid": login.gid,
        "groups": login.groups,
        "home": login.home,
    })
}
