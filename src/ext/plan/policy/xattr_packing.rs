//! Shares out attributes between an inode and a block.

/// Given the sizes of the attributes, marks those that go in the inode so that the rest fit one
/// block. Returns `None` if no choice does that.
pub(crate) fn choose(sizes: &[usize], inode_room: usize, block_room: usize) -> Option<Vec<bool>> {
    let least = sizes.iter().sum::<usize>().saturating_sub(block_room);
    if least > inode_room {
        return None;
    }
    // Small attributes first: they are the labels that every access reads.
    let mut used = 0;
    let take = |&size: &usize| {
        let fits = used + size <= inode_room;
        used += if fits { size } else { 0 };
        fits
    };
    let chosen: Vec<bool> = sizes.iter().map(take).collect();
    if used >= least {
        return Some(chosen);
    }
    // Otherwise this is a subset-sum problem. For each total that some subset reaches, `last` holds
    // the last attribute of the first such subset.
    let mut last = vec![None; inode_room + 1];
    for (at, &size) in sizes.iter().enumerate() {
        for total in (size..=inode_room).rev() {
            if last[total].is_none() && (total == size || last[total - size].is_some()) {
                last[total] = Some(at);
            }
        }
    }
    let mut total = (least..=inode_room).find(|&total| last[total].is_some())?;
    let mut chosen = vec![false; sizes.len()];
    while let Some(at) = last[total] {
        chosen[at] = true;
        total -= sizes[at];
    }
    Some(chosen)
}

#[cfg(test)]
mod tests {
    use super::choose;

    #[test]
    fn a_tight_fit_is_found_where_small_first_fails() {
        assert_eq!(choose(&[20, 40, 48, 100], 88, 200), Some(vec![true, true, false, false]));
        assert_eq!(choose(&[20, 40, 48, 100], 88, 120), Some(vec![false, true, true, false]));
        assert_eq!(choose(&[20, 40, 48, 100], 87, 121), None);
    }
}
