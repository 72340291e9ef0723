//! The judges must pass what mke2fs makes, and fail what is wrong.

mod fat;
mod kernel;
mod listing;
mod sample;
mod verdicts;

use std::panic::{self, AssertUnwindSafe};

/// The message with which `action` panics.
#[track_caller]
fn panic_message<T>(action: impl FnOnce() -> T) -> String {
    let Err(payload) = panic::catch_unwind(AssertUnwindSafe(action)) else {
        panic!("the judge found nothing wrong");
    };
    *payload.downcast().expect("the message is formatted")
}

#[track_caller]
fn assert_mentions(message: &str, words: &[&str]) {
    for word in words {
        assert!(message.contains(word), "no {word:?} in:\n{message}");
    }
}

#[test]
fn a_missing_judge_names_the_remedy() {
    let message = panic_message(|| judge::tool("no-such-judge"));
    assert_mentions(&message, &["no-such-judge", "cargo xtask test"]);
}
