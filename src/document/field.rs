//! A document read as TOML, whose keys and values know their lines.

use super::Document;
use crate::options::{choose, parse_size};
use crate::{Error, OptionError, Result};
use std::ops::Range;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

impl Document {
    /// The keys at the top of the text, read as TOML.
    pub fn root(&self) -> Result<Vec<Field<'_>>> {
        let table = DeTable::parse(&self.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            self.error_at(
                offset,
                Error::syntax(error.message().trim_end().to_owned() + self.hint(offset)),
            )
        })?;
        Ok(self.fields(table.into_inner()))
    }

    /// Names a usual cause of a mistake on the line that holds a byte of the text.
    fn hint(&self, offset: usize) -> &'static str {
        let line = self.text.lines().nth(self.lines_before(offset)).unwrap_or_default();
        if line.starts_with("```") {
            "; remove the Markdown fence"
        } else if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
            "; this line has a no-break or other Unicode space, so type a plain one"
        } else if line.trim_start().starts_with("mode") {
            "; put the mode in quotes, as in \"0755\""
        } else {
            ""
        }
    }

    fn fields<'a>(&'a self, table: DeTable<'a>) -> Vec<Field<'a>> {
        let field = |(key, value): (Spanned<std::borrow::Cow<'a, str>>, Spanned<DeValue<'a>>)| {
            let span = key.span();
            Field { document: self, span, key: key.into_inner().into(), value: value.into_inner() }
        };
        table.into_iter().map(field).collect()
    }
}

/// A TOML key with its value.
pub struct Field<'a> {
    document: &'a Document,
    span: Range<usize>,
    key: String,
    value: DeValue<'a>,
}

impl<'a> Field<'a> {
    pub fn key(&self) -> &str {
        &self.key
    }

    pub fn value(&self) -> &DeValue<'a> {
        &self.value
    }

    /// Where the field stands in the text.
    pub fn offset(&self) -> usize {
        self.span.start
    }

    /// Places an error on this field's line.
    pub fn locate<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|cause| self.error(cause))
    }

    pub fn error(&self, cause: impl Into<Error>) -> Error {
        self.document.error_at(self.offset(), cause.into())
    }

    /// The error for a value of the wrong form.
    pub fn expected(&self, form: &str) -> Error {
        self.error(Error::syntax(format!("`{}` must be {form}", self.key.escape_debug())))
    }

    pub fn table(&self) -> Result<Vec<Field<'a>>> {
        match &self.value {
            DeValue::Table(table) => Ok(self.document.fields(table.clone())),
            _ => Err(self.expected("a table")),
        }
    }

    /// A table that may have no other keys than `known`.
    pub fn fields(
        &self,
        known: impl Iterator<Item = &'static str> + Clone,
    ) -> Result<Fields<'a, '_>> {
        let left = self.table()?;
        match left.iter().find(|field| !known.clone().any(|key| key == field.key())) {
            Some(field) => Err(field.error(OptionError::unknown("key", field.key(), known))),
            None => Ok(Fields { table: self, left }),
        }
    }

    pub fn size(&self) -> Result<u64> {
        parse_size(&self.as_argument()?).ok_or_else(|| self.expected("a size such as \"64M\""))
    }

    pub fn choice<T: Copy>(&self, choices: &[(&'static str, T)]) -> Result<T> {
        choose("value", self.string()?, choices.iter().copied()).map_err(|error| self.error(error))
    }

    /// The members of an array, each under this field's key.
    pub fn items(&self, form: &str) -> Result<impl Iterator<Item = Field<'a>>> {
        let DeValue::Array(items) = &self.value else { return Err(self.expected(form)) };
        Ok(items.iter().map(|item| Field {
            document: self.document,
            span: item.span(),
            key: self.key.clone(),
            value: item.get_ref().clone(),
        }))
    }

    pub fn string(&self) -> Result<&str> {
        self.value.as_str().ok_or_else(|| self.expected("text in quotes"))
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.as_bool().ok_or_else(|| self.expected("true or false"))
    }

    pub fn integer<T: TryFrom<i128>>(&self, form: &str) -> Result<T> {
        let number = self.value.as_integer();
        let number = number.and_then(|n| i128::from_str_radix(n.as_str(), n.radix()).ok());
        number.and_then(|n| n.try_into().ok()).ok_or_else(|| self.expected(form))
    }

    /// The value as it would be typed on the command line.
    pub fn as_argument(&self) -> Result<String> {
        const FORM: &str = "text, a number, true, false or a list";
        Ok(match &self.value {
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(_) => self.integer::<i128>(FORM)?.to_string(),
            DeValue::Float(number) => number.as_str().into(),
            DeValue::Boolean(value) => value.to_string(),
            _ => {
                let items = self.items(FORM)?.map(|item| item.as_argument());
                items.collect::<Result<Vec<_>>>()?.join(",")
            }
        })
    }
}

/// The fields of a table that have not been used yet.
pub struct Fields<'a, 'b> {
    pub table: &'b Field<'a>,
    pub left: Vec<Field<'a>>,
}

impl<'a> Fields<'a, '_> {
    pub fn take(&mut self, key: &str) -> Option<Field<'a>> {
        self.left.iter().position(|field| field.key() == key).map(|at| self.left.remove(at))
    }

    pub fn need(&mut self, key: &str) -> Result<Field<'a>> {
        let table = self.table;
        self.take(key).ok_or_else(|| {
            table.error(Error::syntax(format!("this {} needs `{key}`", table.key())))
        })
    }

    pub fn switch(&mut self, key: &str) -> Result<bool> {
        self.take(key).map_or(Ok(false), |field| field.boolean())
    }

    /// Reads a field, if it is there.
    pub fn optional<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(&Field<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.take(key).as_ref().map(read).transpose()
    }
}
