//! Asks the processor to load memory into its cache before the memory is needed.

/// The size of a cache line in bytes, which is how much one [`fetch`] loads.
pub const CACHE_LINE: usize = 64;

/// Starts loading the cache line that contains `place`. Unlike a read, a prefetch holds up no later
/// instruction, so many more can be in progress at once. Processors other than x86-64 do a read.
#[inline(always)]
#[allow(unsafe_code)]
pub fn fetch<T: Copy>(place: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is only a hint, every x86-64 processor has the instruction, and the
    // address comes from a reference.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(place).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(*place);
}
