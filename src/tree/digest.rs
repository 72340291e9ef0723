//! A digest of the bytes inside a tree's files. `docs/reproducibility.md` gives the rule.

use super::holes::HOLE_SIZE;
use super::host_file::Reader;
use super::{Content, Cursor, Kind, NodeId, Tree};
use crate::Result;
use crate::util::{fit, inside, is_zero, merged, widened};
use rayon::prelude::*;
use sha2::{Digest, Sha256};
use std::ops::Range;

/// Files are cut into pieces of this length, which are hashed in parallel.
const PIECE: u64 = 4 << 20;
/// How many pieces are hashed before their digests are taken in.
const ROUND: usize = 4096;

struct Piece<'a> {
    /// The place of the file's first name in the order of all names.
    position: u64,
    content: &'a Content,
    /// The parts of the piece that are not holes.
    data: Vec<Range<u64>>,
}

impl Piece<'_> {
    /// There is none if the piece has only zeros.
    fn digest(&self, (reader, buf): &mut (Reader, Vec<u8>)) -> Result<Option<[u8; 32]>> {
        let mut digest = None;
        for range in &self.data {
            buf.resize(fit(range.end - range.start), 0);
            self.content.read(reader, range.start, buf)?;
            let runs = range.clone().step_by(fit(HOLE_SIZE)).zip(buf.chunks(fit(HOLE_SIZE)));
            for (offset, run) in runs.filter(|(_, run)| !is_zero(run)) {
                let digest: &mut Sha256 = digest.get_or_insert_default();
                digest.update([self.position, offset].map(u64::to_le_bytes).as_flattened());
                digest.update(run);
            }
        }
        Ok(digest.map(|digest| digest.finalize().into()))
    }
}

impl Tree {
    /// Reads every file once.
    pub(crate) fn content_digest(&self) -> Result<[u8; 32]> {
        let (mut digest, mut pieces) = (Sha256::new(), Vec::new());
        let mut take_in = |pieces: &mut Vec<Piece<'_>>| -> Result<()> {
            let all = pieces.par_drain(..).map_init(Default::default, |kept, it| it.digest(kept));
            all.collect::<Result<Vec<_>>>()?.iter().flatten().for_each(|one| digest.update(one));
            Ok(())
        };
        let (mut names, mut seen) =
            (Cursor::new(self, b"/".into(), NodeId::ROOT), vec![false; self.id_limit()]);
        for position in 0.. {
            let Some((_, id)) = names.advance() else { break };
            let Kind::File(content) = &self.node(id).kind else { continue };
            if std::mem::replace(&mut seen[id.index()], true) {
                continue;
            }
            let data: Vec<_> = content.data_ranges().collect();
            let touched = merged(data.iter().map(|range| widened(range.clone(), PIECE)));
            for start in touched.into_iter().flat_map(|range| range.step_by(fit(PIECE))) {
                let data = inside(start..start + PIECE, &data).collect();
                pieces.push(Piece { position, content, data });
                if pieces.len() == ROUND {
                    take_in(&mut pieces)?;
                }
            }
        }
        take_in(&mut pieces)?;
        Ok(digest.finalize().into())
    }
}
