//! JSON whose objects keep their keys in the order in which they were set.
//!
//! `serde_json` does that only with its `preserve_order` feature. Cargo would switch that on for
//! every program that depends on this crate, and so change the order of their own JSON.

use serde::de::{MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::borrow::Cow;
use std::fmt;

/// A JSON value. `{}` shows it on one line, and `{:#}` indented.
#[derive(Clone, Debug, Default)]
pub(crate) enum Json {
    #[default]
    Null,
    Bool(bool),
    Number(serde_json::Number),
    Text(String),
    Array(Vec<Json>),
    Object(Vec<(Cow<'static, str>, Json)>),
}

/// Makes a [`Json::Object`] from lines of the form `"key": value`.
macro_rules! object {
    ($($key:literal: $value:expr),* $(,)?) => {
        $crate::util::json::Json::Object(vec![$(($key.into(), $value.into())),*])
    };
}
pub(crate) use object;

impl Json {
    /// An object of these keys and values. Of a key that comes twice, the last value counts.
    pub(crate) fn object<K: Into<Cow<'static, str>>>(
        members: impl IntoIterator<Item = (K, impl Into<Self>)>,
    ) -> Self {
        let mut object = Self::Object(Vec::new());
        members.into_iter().for_each(|(key, value)| object.set(key, value));
        object
    }

    /// Replaces the value of a key in its place, or else adds the key at the end.
    ///
    /// # Panics
    /// This must be an object.
    pub(crate) fn set(&mut self, key: impl Into<Cow<'static, str>>, value: impl Into<Self>) {
        let (Self::Object(members), key) = (self, key.into()) else {
            panic!("only an object has keys")
        };
        match members.iter_mut().rfind(|(known, _)| *known == key) {
            Some((_, old)) => *old = value.into(),
            None => members.push((key, value.into())),
        }
    }

    /// The last value of a key. It is null if the key is missing, or if this is no object.
    pub(crate) fn get(&self, key: &str) -> &Self {
        let Self::Object(members) = self else { return &Self::Null };
        members.iter().rfind(|(known, _)| known == key).map_or(&Self::Null, |(_, value)| value)
    }

    /// The items of an array. Anything else has none.
    pub(crate) fn items(&self) -> &[Self] {
        if let Self::Array(items) = self { items } else { &[] }
    }

    pub(crate) fn as_str(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// Itself if it is an object, and otherwise an empty one.
    pub(crate) fn or_empty_object(self) -> Self {
        if matches!(self, Self::Object(_)) { self } else { Self::Object(Vec::new()) }
    }
}

macro_rules! conversions {
    ($($variant:ident: $($from:ty),*;)*) => {$($(
        impl From<$from> for Json {
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        }
    )*)*};
}

conversions! {
    Bool: bool;
    Number: u16, u32, u64, i64;
    Text: &str, String, Cow<'_, str>;
}

impl<T: Into<Json>> From<Option<T>> for Json {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Json>> From<Vec<T>> for Json {
    fn from(items: Vec<T>) -> Self {
        items.into_iter().collect()
    }
}

impl<T: Into<Json>> FromIterator<T> for Json {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::Array(items.into_iter().map(Into::into).collect())
    }
}

impl Serialize for Json {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => serializer.serialize_unit(),
            Self::Bool(value) => value.serialize(serializer),
            Self::Number(number) => number.serialize(serializer),
            Self::Text(text) => text.serialize(serializer),
            Self::Array(items) => items.serialize(serializer),
            Self::Object(members) => {
                serializer.collect_map(members.iter().map(|(key, value)| (key, value)))
            }
        }
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue)
    }
}

struct AnyValue;

impl<'de> Visitor<'de> for AnyValue {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Json, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Json, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Json, E> {
        Ok(serde_json::Number::from_f64(value).map_or(Json::Null, Json::Number))
    }

    fn visit_str<E>(self, value: &str) -> Result<Json, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| items.next_element::<Json>().transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Json, A::Error> {
        let members = std::iter::from_fn(|| members.next_entry().transpose());
        members.collect::<Result<_, _>>().map(Json::Object)
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = if f.alternate() {
            serde_json::to_string_pretty(self)
        } else {
            serde_json::to_string(self)
        };
        f.write_str(&text.map_err(|_| fmt::Error)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_keep_the_place_where_they_were_first_set() {
        let mut value = object! { "z": Json::Null, "a": vec![1u32, 2], "m": None::<bool> };
        value.set("b", "\"");
        value.set("z", -1i64);
        assert_eq!(value.to_string(), r#"{"z":-1,"a":[1,2],"m":null,"b":"\""}"#);
    }
}
