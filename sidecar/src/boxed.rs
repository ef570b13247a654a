//! Puts a large future on the heap without copying it.

use std::pin::Pin;

/// `Box::pin` makes the future on the stack and then copies all of its kilobytes, although few of them are in use yet.
/// With the allocation first, the compiler can write those few straight to the heap.
pub fn future<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    let place = Box::new_uninit();
    Box::into_pin(Box::write(place, make()))
}
