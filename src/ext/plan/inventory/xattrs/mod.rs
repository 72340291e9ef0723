//! Decides where each extended attribute goes: in the inode, or in an xattr block that inodes
//! share. With `ea_inode`, its value may go in an inode of its own.

mod attribute;
mod encode;
mod store;

pub(crate) use attribute::{Attribute, stored};
pub(crate) use store::{Assigned, Store, inline_room};
