//! Asks the processor for memory ahead of its use.

/// The bytes that one request brings.
pub const CACHE_LINE: usize = 64;

/// Unlike a read, this holds up no later instruction, so many more can be under way at once.
#[inline(always)]
#[allow(unsafe_code)]
pub fn fetch<T: Copy>(place: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it is only a hint, which every such processor has, and the address is valid.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(place).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(*place);
}
