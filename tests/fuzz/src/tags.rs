#![no_main]

use pannier::policy::tags;
use pannier_fuzz::fields;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let found = tags::of(&fields(&["surrogate-key", "cache-tag", "x-wait0-tag"], data));
    assert!(found.is_sorted_by(|a, b| a < b));
    assert!(found.iter().all(|tag| !tag.is_empty() && !tag.contains(',') && tag.trim_ascii() == &**tag));
});
