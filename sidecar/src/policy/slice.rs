//! *Slices* are the pieces of equal size in which a body is fetched and stored when clients ask only for ranges of it.

use std::ops::Range;

use super::head::Head;
use super::range;

/// The bytes in each slice but a body's last.
pub const SIZE: u64 = 1 << 20;

/// The bytes that the slice `index` covers in a body that is long enough.
pub fn span(index: u64) -> Range<u64> {
    index * SIZE..(index + 1) * SIZE
}

/// The bytes that the slice `index` covers in a body of `len` bytes.
pub fn within(index: u64, len: u64) -> Range<u64> {
    span(index).start..span(index).end.min(len)
}

/// The indexes of the slices that hold `bytes`.
pub fn covering(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / SIZE..bytes.end.div_ceil(SIZE)
}

/// Whether a 206 with a body of `length` is the slice `index`, of a version that can be told from other versions.
pub fn is_storable(head: &Head, index: u64, length: Option<u64>) -> bool {
    let is_the_slice =
        |(held, len): (Range<u64>, u64)| held == within(index, len) && length == Some(held.end - held.start);
    range::held(&head.headers).is_some_and(is_the_slice) && range::strong_validators(head).next().is_some()
}
