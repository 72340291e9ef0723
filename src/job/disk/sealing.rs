//! The partitions whose files hold the root hash of another, or a UUID that is half of one.
//!
//! Such a partition is written after the others, and asks for the root hash when it is first read.

use super::DiskJob;
use crate::block::{BlockDevice, Hints, Shared, Span};
use crate::document::Line;
use crate::job::artifact::{Stack, seal};
use crate::partition::gpt;
use crate::rules::manifest::template::{Blank, Expansion, Fact, Placeholder, Placeholders};
use crate::tree::NodeId;
use crate::util::hex;
use crate::verity::Hasher;
use crate::{Artifact, Error, Kind, Result, Tree};
use std::io;
use std::path::Path;
use std::sync::Arc;

/// A placeholder that waits for a root hash.
#[derive(Clone)]
struct Need {
    /// The index of the partition that the hash covers.
    hashed: usize,
    /// Which half of it is meant, as a UUID. Otherwise all of it is.
    half: Option<usize>,
    blank: Arc<Blank>,
    placeholder: Placeholder,
    line: Line,
}

pub(super) struct SealingOrder {
    /// What the files of each partition wait for.
    needs: Vec<Vec<Need>>,
    /// Every partition, after all that it waits for.
    order: Vec<usize>,
}

impl DiskJob {
    /// Refuses a root hash that would depend on itself.
    pub(super) fn sealing_order(
        &self,
        trees: &[Tree],
        placeholders: &Placeholders,
    ) -> Result<SealingOrder> {
        let needs_of = |Expansion { content, line, placeholders: used }| {
            let need = |(index, placeholder): (usize, Placeholder)| {
                let (hashed, half) = match placeholder.fact {
                    Fact::RootHash => (index, None),
                    Fact::PartUuid if self.spec.partitions[index].uuid.is_none() => {
                        self.half_of(index).map(|(data, half)| (data, Some(half)))?
                    }
                    Fact::PartUuid | Fact::Uuid => return None,
                };
                let blank = placeholders.blank(index, placeholder.fact)?.clone();
                Some(Need { hashed, half, blank, placeholder, line: line.clone() })
            };
            let needs = Vec::from_iter(used.into_iter().filter_map(need));
            (!needs.is_empty()).then_some((content, needs))
        };
        let waiting = Vec::from_iter(placeholders.expansions().into_iter().filter_map(needs_of));
        let needs = trees.iter().map(|tree| {
            let nodes =
                if waiting.is_empty() { Vec::new() } else { tree.nodes_from(&[NodeId::ROOT]) };
            let files = nodes.into_iter().filter_map(|id| match &tree.node(id).kind {
                Kind::File(content) => {
                    waiting.iter().find(|(other, _)| content.shares_reader(other))
                }
                _ => None,
            });
            files.flat_map(|(_, needs)| needs.clone()).collect()
        });
        let mut found = SealingOrder { needs: needs.collect(), order: Vec::new() };
        for index in 0..trees.len() {
            visit(&found.needs, index, &mut Vec::new(), &mut found.order)
                .map_err(|it| self.circle(&it))?;
        }
        Ok(found)
    }

    /// Each link of the chain is a partition, and what it waits for. The last waits for the first.
    fn circle(&self, chain: &[(usize, &Need)]) -> Error {
        let links = chain.iter().map(|&(index, need)| {
            let half = need
                .half
                .map(|_| format!(", which is half of the root hash of {}", self.noun(need.hashed)));
            format!("{} holds {}{}", self.noun(index), need.placeholder, half.unwrap_or_default())
        });
        let has_half = chain.iter().any(|(_, need)| need.half.is_some());
        chain[0].1.line.error(Error::syntax(format!(
            "the root hash of {} would depend on itself: {}; move the placeholder to a partition that \
             no hash tree covers{}",
            self.noun(chain[0].0),
            Vec::from_iter(links).join(", and "),
            if has_half { ", or give the partition that it names a `uuid`" } else { "" },
        )))
    }
}

/// Adds a partition to `order`, after all that it waits for. `path` leads to it.
fn visit<'a>(
    needs: &'a [Vec<Need>],
    index: usize,
    path: &mut Vec<(usize, &'a Need)>,
    order: &mut Vec<usize>,
) -> Result<(), Vec<(usize, &'a Need)>> {
    if let Some(start) = path.iter().position(|&(earlier, _)| earlier == index) {
        return Err(path.split_off(start));
    } else if !order.contains(&index) {
        for need in &needs[index] {
            path.push((index, need));
            visit(needs, need.hashed, path, order)?;
            path.pop();
        }
        order.push(index);
    }
    Ok(())
}

impl SealingOrder {
    /// Puts its hash tree over what each partition holds, and gives each with its index.
    pub(super) fn seal<'a>(
        &self,
        artifact: &Artifact,
        content: impl Fn(usize) -> Option<Shared<'a>>,
        scratch: Option<&Path>,
    ) -> Result<Vec<(usize, Stack<'a>)>> {
        let mut stacks: Vec<(usize, Stack<'a>)> = Vec::new();
        for &index in &self.order {
            let Some(mut device) = content(index) else { continue };
            let hasher = |need: &Need| stacks.iter().find(|it| it.0 == need.hashed)?.1.1.clone();
            let needs = self.needs[index].iter().map(|need| {
                (
                    need.clone(),
                    hasher(need).expect("a partition that is waited for has been sealed"),
                )
            });
            let needs = Vec::from_iter(needs);
            if !needs.is_empty() {
                device = Arc::new(Waiting { device, needs });
            }
            stacks.push((
                index,
                seal(device, artifact.partitions[index].dm_verity.as_ref(), scratch)?,
            ));
        }
        Ok(stacks)
    }
}

/// A filesystem whose blanks are filled in before it is read.
struct Waiting<'a> {
    device: Shared<'a>,
    needs: Vec<(Need, Arc<Hasher<'a>>)>,
}

impl BlockDevice for Waiting<'_> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        for (need, hasher) in self.needs.iter().filter(|(need, _)| !need.blank.is_filled()) {
            let hash = hasher.root_hash()?;
            need.blank
                .fill(need.half.map_or(hex(&hash), |half| gpt::halves_of(&hash)[half].to_string()));
        }
        self.device.read_at(offset, buf)
    }

    fn span_at(&self, offset: u64) -> Span {
        self.device.span_at(offset)
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.device.check_unchanged()
    }

    fn hints(&self) -> Hints {
        Hints { late: std::iter::once(0..self.size()).collect(), ..self.device.hints() }
    }
}
