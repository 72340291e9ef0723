//! Tests against outside judges: e2fsck, a real kernel, and the other tools that read images.
#![cfg(target_os = "linux")]

mod add;
mod archive;
mod archive_forms;
mod bad_archive;
mod base;
mod boot;
mod boundaries;
mod casefold;
mod cli;
#[path = "../common/mod.rs"]
mod common;
mod container;
mod content;
mod costs;
mod device_table;
mod directory;
mod edit;
mod extract;
mod features;
mod file_contexts;
mod fixtures;
mod geometry;
mod globs;
mod host;
mod library;
mod limits;
mod manifest;
mod mke2fs;
mod mke2fs_callers;
mod mke2fs_options;
mod mke2fs_same;
mod modes;
mod outputs;
mod random;
mod reader;
mod reading;
mod refusals;
mod reproducible;
mod resize;
mod safety;
mod sizing;
mod slips;
mod special;
mod support;
mod warnings;
