//! A fixture before it is planned.

use super::editor::Editor;
use super::places::{self, Disk};
use super::touch::{Deferred, Touch, Unlink};
use crate::diag::memory;
use crate::ext::format::{BlockSize, NameHasher};
use crate::ext::plan::inventory::Overrides;
use crate::ext::plan::inventory::directory::Form;
use crate::ext::plan::{Layout, plan_with_overrides};
use crate::{Error, Feature, Kind, Options, Result, Tree, Uuid};

/// The hash seed, unless the recipe gives one. Names collide only under one seed, so it must not be
/// derived from the tree as it usually is.
const HASH_SEED: Uuid = Uuid::from_bytes(*b"ext4img fixtures");

/// The tree so far, and what the recipe asks of its nodes.
#[derive(Clone)]
pub(crate) struct Draft {
    pub tree: Tree,
    pub overrides: Overrides,
    pub promises: Vec<Deferred<Promise>>,
    pub touches: Vec<Deferred<Touch>>,
    pub unlinks: Vec<Deferred<Unlink>>,
    pub seed: u64,
    pub hash_seed: Uuid,
    pub hasher: NameHasher,
    pub disk: Disk,
    /// The files whose answers have no digest of the whole.
    pub unhashed: Vec<String>,
    pub has_extents: bool,
    /// The bytes of content made so far.
    pub generated: u64,
    /// About how many bytes of memory the entries take, not counting their content.
    pub weight: u64,
    pub headroom: std::sync::Arc<memory::Memory>,
}

impl Draft {
    pub(crate) fn new(options: &Options, seed: u64) -> Self {
        let hash_seed = options.hash_seed.unwrap_or(HASH_SEED);
        let block_size = BlockSize::new(options.block_size).expect("the options have been checked");
        Self {
            tree: Tree::new(),
            overrides: Overrides::default(),
            promises: Vec::new(),
            touches: Vec::new(),
            unlinks: Vec::new(),
            seed,
            hash_seed,
            hasher: NameHasher::new(options.hash, !options.unsigned_hash, hash_seed.into_bytes()),
            disk: Disk { size: options.size, block_size },
            unhashed: Vec::new(),
            has_extents: options.features.has(Feature::Extent),
            generated: 0,
            weight: 0,
            headroom: memory::Memory::new(memory::Work::Fixture).into(),
        }
    }

    /// Accounts for the memory of a node that has been made at `path`.
    pub(crate) fn weigh(&mut self, path: &str) -> Result<()> {
        const NODE_BYTES: usize = 512;
        let varying = self.tree.get(path).map_or(0, |node| {
            let xattrs =
                node.attributes.xattrs.iter().map(|(name, value)| name.len() + value.len());
            let target = if let Kind::Symlink(target) = &node.kind { target.len() } else { 0 };
            xattrs.sum::<usize>() + target
        });
        let bytes = (NODE_BYTES + 3 * path.len() + varying) as u64;
        self.weight += bytes;
        self.headroom.take(bytes)
    }

    /// Plans the tree, after checking that there is memory for that. It takes about as much as the
    /// entries do.
    pub(crate) fn plan(&self, options: &Options) -> Result<Layout<'_>> {
        memory::for_fixture(self.weight)?;
        plan_with_overrides(&self.tree, options, &self.overrides)
    }
}

/// What a recipe asks for and the planner may be unable to give.
#[derive(Clone, Copy)]
pub(crate) enum Promise {
    Extents(usize),
    Depth(usize),
    Levels(usize),
    Places,
}

impl Promise {
    pub(crate) fn check(self, editor: &Editor<'_>, path: &str) -> Result<()> {
        let number = editor.lookup(path)?;
        let (key, asked, found) = match self {
            Self::Places => return places::check(editor, number),
            Self::Extents(count) => ("extents", count, editor.fs.placed(number).extents.len()),
            Self::Depth(depth) => ("depth", depth, editor.fs.extent_tree(number).root().depth),
            Self::Levels(levels) => match &editor.directory(number)?.form {
                Form::Indexed(htree) => ("levels", levels, htree.levels + 1),
                Form::Inline | Form::Linear | Form::Kept => ("levels", levels, 0),
            },
        };
        if asked == found {
            return Ok(());
        }
        let remedy = match self {
            Self::Levels(_) if editor.directory(number)?.entries.is_empty() => {
                "give the directory entries, as with `repeat`"
            }
            _ => "change one of them",
        };
        Err(Error::syntax(format!(
            "`{key}` is {asked}, and this content and these features give {found}; {remedy}"
        )))
    }
}
