//! Tests that run on every host and need no outside tool. The suite has Linux's judges check what an
//! image holds; these show that other hosts make the same bytes, and keep their own rules.

mod command;
#[path = "../common/mod.rs"]
#[expect(dead_code, reason = "the suite uses more of it")]
mod common;
mod digests;
mod directory;
mod inputs;
mod library;
mod place;
mod tree;
#[cfg(windows)]
mod windows;
