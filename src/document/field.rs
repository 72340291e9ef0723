//! A document read as TOML, whose keys and values know their lines.

use super::excerpt::{Excerpt, origin_of};
use super::{Document, Line};
use crate::diag::error::choose;
use crate::util::parse_size;
use crate::{Error, OptionError, Result, SyntaxProblem};
use std::borrow::Cow;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// The longest text that is parsed in one piece.
const MAX_WHOLE_BYTES: usize = 64 << 20;
/// The most TOML tokens (keys, values, punctuation and line ends) that such a text may have.
const MAX_WHOLE_TOKENS: usize = 3 << 20;

impl Document {
    /// The keys at the top of the text, read as TOML in one piece.
    pub(crate) fn root(&self) -> Result<Vec<Field<'_>>> {
        let tokens = || toml_parser::Source::new(&self.text).lex();
        let excess = match self.text.len() {
            len if len <= MAX_WHOLE_TOKENS => None,
            ..=MAX_WHOLE_BYTES => tokens().nth(MAX_WHOLE_TOKENS).map(|token| token.span().start()),
            _ => Some(MAX_WHOLE_BYTES),
        };
        if let Some(offset) = excess {
            let cause =
                format!("this file may have 64 MiB and {MAX_WHOLE_TOKENS} TOML tokens; shorten it");
            return Err(self.error_at(offset, SyntaxProblem::TooLarge.says(cause)));
        }
        let context = Context { document: self, origins: &[] };
        Ok(context.fields(context.parse(&self.text)?))
    }

    /// The keys at the top of an excerpt of the text.
    pub(crate) fn fields_of<'a>(&'a self, excerpt: &'a Excerpt) -> Result<Vec<Field<'a>>> {
        let context = Context { document: self, origins: &excerpt.origins };
        let mut table = context.parse(&excerpt.text)?;
        if !excerpt.long_strings.is_empty() {
            table.iter_mut().for_each(|(_, value)| restore(value, &excerpt.long_strings));
        }
        Ok(context.fields(table))
    }

    /// A hint to append to a syntax error at `offset`, if its line shows one of the usual causes.
    fn hint(&self, offset: usize) -> &'static str {
        let line = self.text.lines().nth(self.line_at(offset) - 1).unwrap_or_default();
        if line.starts_with("```") {
            "; remove the Markdown fence"
        } else if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
            "; this line has a no-break or other Unicode space, so type a plain one"
        } else if line.contains(['“', '”', '‘', '’']) {
            "; this line has curly quotes, so type straight ones"
        } else if line.trim_start().starts_with("mode") {
            "; put the mode in quotes, as in \"0755\""
        } else {
            ""
        }
    }
}

/// Puts back the long strings that were taken out of an excerpt.
fn restore<'a>(value: &mut Spanned<DeValue<'a>>, strings: &'a [(usize, String)]) {
    let start = value.span().start;
    match value.get_mut() {
        DeValue::String(text) => {
            if let Ok(found) = strings.binary_search_by_key(&start, |(start, _)| *start) {
                *text = Cow::Borrowed(&strings[found].1);
            }
        }
        DeValue::Array(items) => items.iter_mut().for_each(|item| restore(item, strings)),
        DeValue::Table(table) => table.iter_mut().for_each(|(_, item)| restore(item, strings)),
        _ => {}
    }
}

/// What is needed to turn an offset in a parsed text into a line number in its file.
#[derive(Clone, Copy)]
struct Context<'a> {
    document: &'a Document,
    /// The `origins` of the excerpt that was parsed. Empty if the whole text was parsed.
    origins: &'a [(usize, usize)],
}

impl<'a> Context<'a> {
    fn parse(self, text: &'a str) -> Result<DeTable<'a>> {
        DeTable::parse(text).map(Spanned::into_inner).map_err(|error| {
            let offset = origin_of(self.origins, error.span().map_or(0, |span| span.start));
            let message = error.message().trim_end().to_owned() + self.document.hint(offset);
            self.document.error_at(offset, SyntaxProblem::Encoding.says(message))
        })
    }

    fn fields(self, table: DeTable<'a>) -> Vec<Field<'a>> {
        let field = |(key, value): (Spanned<Cow<'a, str>>, Spanned<DeValue<'a>>)| {
            let start = key.span().start;
            Field { context: self, start, key: key.into_inner(), value: value.into_inner() }
        };
        // The table has sorted its keys, and they are wanted in the order of the text.
        let mut fields: Vec<_> = table.into_iter().map(field).collect();
        fields.sort_by_key(|field| field.start);
        fields
    }
}

/// A TOML key with its value.
pub(crate) struct Field<'a> {
    context: Context<'a>,
    /// The offset of the key in the text that was parsed, which may be an excerpt.
    start: usize,
    key: Cow<'a, str>,
    value: DeValue<'a>,
}

impl<'a> Field<'a> {
    pub(crate) fn key(&self) -> &str {
        &self.key
    }

    pub(crate) fn value(&self) -> &DeValue<'a> {
        &self.value
    }

    /// The offset of the field in the document.
    pub(crate) fn offset(&self) -> usize {
        origin_of(self.context.origins, self.start)
    }

    pub(crate) fn line(&self) -> Line {
        let document = self.context.document;
        Line { file: document.path.clone(), number: document.line_at(self.offset()) }
    }

    /// Adds this field's file and line to the error in `result`, if there is one.
    pub(crate) fn locate<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|cause| self.error(cause))
    }

    /// An error that names this field's file and line.
    pub(crate) fn error(&self, cause: impl Into<Error>) -> Error {
        self.context.document.error_at(self.offset(), cause.into())
    }

    /// The error for a value of the wrong form. `form` completes the sentence "`key` must be ...".
    pub(crate) fn expected(&self, form: &str) -> Error {
        self.error(
            SyntaxProblem::Key(self.key.to_string())
                .says(format!("`{}` must be {form}", self.key.escape_debug())),
        )
    }

    /// The fields of a value that must be a table, in the order of the text.
    pub(crate) fn table(&self) -> Result<Vec<Field<'a>>> {
        match &self.value {
            DeValue::Table(table) => Ok(self.context.fields(table.clone())),
            _ => Err(self.expected("a table")),
        }
    }

    /// The fields of a value that must be a table with no other keys than `known`.
    pub(crate) fn fields(
        &self,
        known: impl Iterator<Item = &'static str> + Clone,
    ) -> Result<Fields<'a, '_>> {
        let left = self.table()?;
        match left.iter().find(|field| !known.clone().any(|key| key == field.key())) {
            Some(field) => Err(field.error(OptionError::unknown("key", field.key(), known))),
            None => Ok(Fields { table: self, left }),
        }
    }

    /// A number of bytes, which may have a unit, as in `"64M"`.
    pub(crate) fn size(&self) -> Result<u64> {
        parse_size(&self.as_argument()?).ok_or_else(|| self.expected("a size such as \"64M\""))
    }

    /// The one of `choices` that the value names.
    pub(crate) fn choice<T: Copy>(&self, choices: &[(&'static str, T)]) -> Result<T> {
        choose("value", self.string()?, choices.iter().copied()).map_err(|error| self.error(error))
    }

    /// The members of a value that must be an array, each as a field with this field's key. `form`
    /// describes the array in the error.
    pub(crate) fn items(&self, form: &str) -> Result<impl Iterator<Item = Field<'a>>> {
        let DeValue::Array(items) = &self.value else { return Err(self.expected(form)) };
        Ok(items.iter().map(|item| Field {
            context: self.context,
            start: item.span().start,
            key: self.key.clone(),
            value: item.get_ref().clone(),
        }))
    }

    pub(crate) fn string(&self) -> Result<&str> {
        self.value.as_str().ok_or_else(|| self.expected("text in quotes"))
    }

    pub(crate) fn boolean(&self) -> Result<bool> {
        self.value.as_bool().ok_or_else(|| self.expected("true or false"))
    }

    /// An integer that must fit in `T`. `form` describes it in the error.
    pub(crate) fn integer<T: TryFrom<i128>>(&self, form: &str) -> Result<T> {
        let number = self.value.as_integer();
        let number = number.and_then(|n| i128::from_str_radix(n.as_str(), n.radix()).ok());
        number.and_then(|n| n.try_into().ok()).ok_or_else(|| self.expected(form))
    }

    /// The value as it would be typed on the command line.
    pub(crate) fn as_argument(&self) -> Result<String> {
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
pub(crate) struct Fields<'a, 'b> {
    /// The table itself, for the line of an error about a missing key.
    pub table: &'b Field<'a>,
    pub left: Vec<Field<'a>>,
}

impl<'a> Fields<'a, '_> {
    /// Removes and returns the field with this key, if there is one.
    pub(crate) fn take(&mut self, key: &str) -> Option<Field<'a>> {
        self.left.iter().position(|field| field.key() == key).map(|at| self.left.remove(at))
    }

    /// Removes and returns the field with this key, which must be there.
    pub(crate) fn need(&mut self, key: &str) -> Result<Field<'a>> {
        let table = self.table;
        self.take(key).ok_or_else(|| {
            table.error(
                SyntaxProblem::Key(key.into()).says(format!("this {} needs `{key}`", table.key())),
            )
        })
    }

    /// Removes a boolean field and returns its value. A missing one is `false`.
    pub(crate) fn switch(&mut self, key: &str) -> Result<bool> {
        self.take(key).map_or(Ok(false), |field| field.boolean())
    }

    /// Removes the field with this key, if there is one, and converts it with `read`.
    pub(crate) fn optional<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(&Field<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.take(key).as_ref().map(read).transpose()
    }
}
