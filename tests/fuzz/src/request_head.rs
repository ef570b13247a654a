#![no_main]

use pannier::proxy::glance_check::compare;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    compare(bytes);
    // Few random inputs have a valid first line and a blank last one, so the input is also tried as the fields alone.
    compare(&[b"GET / HTTP/1.1\r\n", bytes, b"\r\n\r\n"].concat());
});
