#![no_main]

use pannier::policy::cache_control::Directives;
use pannier::policy::coding::Coding;
use pannier_fuzz::{fields, head};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let names =
        ["cache-control", "cdn-cache-control", "surrogate-control", "age", "expires", "date", "accept-encoding"];
    let mut fields = fields(&names, data);
    assert!(Directives::of_request(&fields).max_age.is_none_or(|span| span <= 1000 << 31));
    assert!(Coding::weights(&fields).iter().all(|weight| *weight <= 1000));
    // Nothing before it can hide a `private`.
    fields.append("cache-control", "private".parse().unwrap());
    assert!(head(&fields).directives.private);
});
