//! The names of images, compared as skopeo and Docker compare them.

use crate::{ArchiveProblem, Error};

const DOCKER_HUB: &str = "docker.io";

/// `name` with the default registry, namespace and tag filled in: `debian` becomes
/// `docker.io/library/debian:latest`.
fn normalised(name: &str) -> String {
    let is_registry = |first: &str| first.contains(['.', ':']) || first == "localhost";
    let (registry, path) = match name.split_once('/') {
        Some(("index.docker.io", path)) => (DOCKER_HUB, path),
        Some((first, path)) if is_registry(first) => (first, path),
        _ => (DOCKER_HUB, name),
    };
    let library = if registry == DOCKER_HUB && !path.contains('/') { "library/" } else { "" };
    let latest = if path.contains(':') { "" } else { ":latest" };
    format!("{registry}/{library}{path}{latest}")
}

/// Whether two names stand for one image.
pub(crate) fn is_same(wanted: &str, name: &str) -> bool {
    normalised(wanted) == normalised(name)
}

/// Whether `wanted` is just the tag of `name`, as `12` is of `debian:12`.
pub(crate) fn is_tag_of(wanted: &str, name: &str) -> bool {
    name.rsplit_once(':').is_some_and(|(_, tag)| tag == wanted && !tag.contains('/'))
}

/// Whether words of the characters that `is_letter` accepts are joined by single `separators`.
fn is_joined(text: &str, is_letter: fn(char) -> bool, separators: impl Fn(&str) -> bool) -> bool {
    text.starts_with(is_letter)
        && text.ends_with(is_letter)
        && text.split(is_letter).all(|between| between.is_empty() || separators(between))
}

/// Whether an OCI layout can name an image so.
pub(crate) fn is_valid_tag(tag: &str) -> bool {
    let separators = |it: &str| ["-", ".", "_", ":", "@", "+", "/", "--"].contains(&it);
    is_joined(tag, |letter| letter.is_ascii_alphanumeric(), separators)
}

/// The repository and the tag of a name that Docker accepts.
pub(crate) fn split_name(name: &str) -> Option<(&str, Option<&str>)> {
    let (repository, tag) = match name.rsplit_once(':') {
        Some((repository, tag)) if !tag.contains('/') => (repository, Some(tag)),
        _ => (name, None),
    };
    let is_host = |host: &str| {
        let (host, port) = host.split_once(':').unwrap_or((host, "0"));
        let separators = |it: &str| it == "." || it.chars().all(|mark| mark == '-');
        is_joined(host, |it| it.is_ascii_alphanumeric(), separators) && port.parse::<u16>().is_ok()
    };
    let path = match repository.split_once('/') {
        Some((host, path)) if host.contains(['.', ':']) && is_host(host) => path,
        _ => repository,
    };
    let separators =
        |it: &str| ["/", ".", "_", "__"].contains(&it) || it.chars().all(|it| it == '-');
    let is_tag = |tag: &str| {
        let is_letter = |it: char| it.is_ascii_alphanumeric() || it == '_';
        tag.len() <= 128
            && tag.starts_with(is_letter)
            && tag.chars().all(|it| is_letter(it) || matches!(it, '.' | '-'))
    };
    let is_path = is_joined(path, |it| it.is_ascii_lowercase() || it.is_ascii_digit(), separators);
    (is_path && repository.len() <= 255 && tag.is_none_or(is_tag)).then_some((repository, tag))
}

/// The error for a tag that picks no image, or for no tag where there are several.
pub(crate) fn wrong_tag(tag: Option<&str>, mut available: Vec<String>) -> Error {
    let request = match tag {
        Some(tag) => format!("no image has the tag `{tag}`"),
        None => "add `:TAG` to choose an image".into(),
    };
    available.dedup();
    if available.is_empty() {
        available.push("no tags".into());
    }
    ArchiveProblem::Choice { request, available }.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_completed() {
        for (name, full) in [
            ("web", "docker.io/library/web:latest"),
            ("web:1", "docker.io/library/web:1"),
            ("other/web:1", "docker.io/other/web:1"),
            ("index.docker.io/web", "docker.io/library/web:latest"),
            ("localhost/web", "localhost/web:latest"),
            ("host:5000/web", "host:5000/web:latest"),
        ] {
            assert_eq!(normalised(name), full);
        }
    }
}
