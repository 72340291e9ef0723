//! Tests against outside judges: e2fsck, a real kernel, and the other tools that read images.

mod archive;
mod bad_archive;
mod boot;
mod casefold;
mod cli;
mod container;
mod content;
mod device_table;
mod directory;
mod features;
mod file_contexts;
mod geometry;
mod limits;
mod manifest;
mod mke2fs;
mod mke2fs_callers;
mod mke2fs_same;
mod outputs;
mod random;
mod refusals;
mod reproducible;
mod safety;
mod sizing;
mod special;
mod support;
mod tree;
