//! The JSON form of a difference, which `diff` and `verify` share.

use crate::cli::report::set_name;
use crate::ext::read::Difference;
use crate::util::json::{Json, object};

pub(crate) fn difference_json(difference: &Difference) -> Json {
    let mut object = object! { "cause": difference.cause.name(), "path": Json::Null, "detail": difference.detail.as_str() };
    if let Some(path) = &difference.path {
        set_name(&mut object, "path", path);
    }
    object
}
