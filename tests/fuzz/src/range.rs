#![no_main]

use pannier::policy::range;
use pannier_fuzz::{fields, head};

libfuzzer_sys::fuzz_target!(|input: (u64, &[u8])| {
    let (len, fields) = (input.0, fields(&["range", "if-range", "etag", "content-range"], input.1));
    let ranges = range::requested(&fields, &head(&fields), len).unwrap_or_default();
    assert!(ranges.iter().all(|range| range.start < range.end && range.end <= len));
    assert!(ranges.iter().map(|range| range.end - range.start).sum::<u64>() <= len);
    assert!(range::first_offset(&fields).is_none_or(|offset| offset <= u64::MAX / 2));
    assert!(range::held(&fields).is_none_or(|(held, len)| !held.is_empty() && held.end <= len));
});
