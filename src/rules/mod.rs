//! Rule files, which change a tree once its sources have been read.

mod added;
pub(crate) mod capabilities;
mod container_config;
pub(crate) mod device_table;
pub(crate) mod file_contexts;
pub(crate) mod growth;
pub(crate) mod manifest;
mod order;

pub use added::{Chmod, Chown};
pub use device_table::DeviceTable;
pub use file_contexts::FileContexts;
pub(crate) use file_contexts::InstalledPolicy;
pub use manifest::Manifest;
pub use order::{Addition, Rules};
