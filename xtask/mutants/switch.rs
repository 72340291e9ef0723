//! Switches one mutant on, and notes which mutants a run comes to. `cargo xtask mutants` compiles it
//! as the crate `switch`.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};

pub static ACTIVE: AtomicUsize = AtomicUsize::new(usize::MAX);
/// For each mutant: 0 if its code has not run, 1 if it has, and 2 if the mutant could have made a
/// difference there.
pub static MET: [AtomicU8; 1 << 13] = [const { AtomicU8::new(0) }; 1 << 13];

#[inline]
fn choose<T>(id: usize, differs: bool, mutated: T, own: T) -> T {
    if MET[id].load(Relaxed) <= u8::from(differs) {
        MET[id].store(1 + u8::from(differs), Relaxed);
    }
    if ACTIVE.load(Relaxed) == id { mutated } else { own }
}

#[inline]
pub fn is_on(id: usize) -> bool {
    choose(id, true, true, false)
}

#[inline]
pub fn forced(id: usize, value: bool, own: bool) -> bool {
    choose(id, value != own, value, own)
}

#[inline]
pub fn narrowed<T: Number>(id: usize, bits: u32, own: T) -> T {
    own.map(|own| choose(id, own >> bits != 0, own & ((1 << bits) - 1), own))
}

/// The bits of a negative number would be the same in a type of this width, so its magnitude is taken.
#[inline]
pub fn signed<T: Number>(id: usize, bits: u32, own: T) -> T {
    let sign = 1 << (bits - 1);
    own.map(|own| {
        choose(
            id,
            own & sign != 0,
            if own & sign == 0 { own } else { own.wrapping_neg() & (sign - 1) },
            own,
        )
    })
}

pub trait Number {
    fn map(self, change: impl FnOnce(u64) -> u64) -> Self;
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Number for $type {
            #[inline]
            fn map(self, change: impl FnOnce(u64) -> u64) -> Self {
                change(self as u64) as Self
            }
        }
    )*};
}

numbers!(u16, u32, u64, usize);

impl<T: Number> Number for Option<T> {
    #[inline]
    fn map(self, change: impl FnOnce(u64) -> u64) -> Self {
        Some(self?.map(change))
    }
}
