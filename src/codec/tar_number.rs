//! The three ways in which tar writes numbers.

/// Parses a numeric field of a header. It is octal text, or, if its top bit is set, a big-endian
/// number in two's complement (GNU's base 256).
pub(crate) fn parse<T: TryFrom<i128>>(field: &[u8]) -> Option<T> {
    let value = match field {
        [first @ 0x80..=0xFF, rest @ ..] => {
            let top = i128::from((first << 1).cast_signed() >> 1);
            rest.iter().fold(top, |value, &byte| value << 8 | i128::from(byte))
        }
        _ => {
            let blank = |byte: &u8| matches!(byte, 0 | b' ');
            match field.split(blank).find(|digits| !digits.is_empty()) {
                Some(digits) => i128::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()?,
                None => 0,
            }
        }
    };
    value.try_into().ok()
}

/// Parses a decimal number in a PAX record or a sparse map.
pub(crate) fn decimal<T: TryFrom<i128>>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse::<i128>().ok()?.try_into().ok()
}
