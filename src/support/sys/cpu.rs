//! Instructions that the standard library does not offer for every processor.

/// Starts loading an item into the processor's cache.
#[inline(always)]
pub(crate) fn prefetch<T: Copy>(item: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch neither reads nor faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(item).cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch neither reads nor faults, and changes no register or flag.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) item, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = item;
}

/// The position of the first of `bytes` that is `wanted`, or 16, without a branch.
#[inline(always)]
pub(crate) fn position_of(bytes: &[u8; 16], wanted: u8) -> usize {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64, and the load, which needs no alignment, stays in `bytes`.
    unsafe {
        use std::arch::x86_64::{
            _mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8,
        };
        let equal =
            _mm_cmpeq_epi8(_mm_loadu_si128(bytes.as_ptr().cast()), _mm_set1_epi8(wanted as i8));
        (_mm_movemask_epi8(equal) as u32 | 1 << 16).trailing_zeros() as usize
    }
    #[cfg(not(target_arch = "x86_64"))]
    portable_position_of(bytes, wanted)
}

/// Compilers turn this into a few vector instructions.
#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
fn portable_position_of(bytes: &[u8; 16], wanted: u8) -> usize {
    let positions =
        bytes.iter().zip(0_u8..).map(|(byte, at)| if *byte == wanted { at } else { 16 });
    positions.fold(16, u8::min).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_searches_find_the_first_byte() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..2000 {
            let (bytes, wanted) =
                (std::array::from_fn(|_| random.u8(110..150)), random.u8(110..150));
            let expected = bytes.iter().position(|byte| *byte == wanted).unwrap_or(16);
            assert_eq!(
                [position_of(&bytes, wanted), portable_position_of(&bytes, wanted)],
                [expected; 2]
            );
        }
    }
}
